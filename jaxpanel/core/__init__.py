"""Types, sums, small linear algebra and filters that every kernel shares. Pure JAX, units last."""
