"""From a fit to a design that resembles its data."""
