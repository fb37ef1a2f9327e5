"""From the names and options that a user writes to functions, and the checks on what those return."""
