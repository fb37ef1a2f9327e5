"""The Monte Carlo engine: grid -> chunks -> executor -> store -> summary."""
