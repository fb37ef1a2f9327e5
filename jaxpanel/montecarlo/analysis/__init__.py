"""From a study's replications to its statistics."""
