"""The ways from a trace to its results, and the choice between them."""
