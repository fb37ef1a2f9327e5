"""All that reads or rewrites a trace."""
