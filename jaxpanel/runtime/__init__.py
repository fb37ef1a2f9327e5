"""From a function to its trace, its identity and a compiled program, and where that program runs."""
