"""From a file, or another library's frame, to a pandas frame whose columns have the types that were meant."""
