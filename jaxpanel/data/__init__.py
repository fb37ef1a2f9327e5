"""From a file or a frame to rows, a calendar and the columns of a formula. Nothing here imports JAX."""
