"""Fast random numbers with the interface of `jax.random`, from the same keys.

The generator is Threefry-2x32 with all 20 rounds. Normals and exponentials have float32 resolution,
whatever dtype they come back in, and reach at most 6.66 and 22.18 in size. Uniforms take 2^32 values.
Arrays fill with the first axis fastest, so an (n, T, k) draw is already laid out as the kernels read it.
"""

from jaxpanel.random.distributions import SAMPLERS as SAMPLERS
from jaxpanel.random.distributions import chisquare, exponential, fold_in, normal, split, t, uniform
from jaxpanel.random.distributions import sampler as sampler
from jaxpanel.random.families import bernoulli, beta, gamma, multivariate_normal, permutation, poisson

__all__ = [
    "bernoulli", "beta", "chisquare", "exponential", "fold_in", "gamma", "multivariate_normal", "normal", "permutation",
    "poisson", "split", "t", "uniform",
]  # fmt: skip

# Raise this whenever the same seed stops giving the same draws, here or in a built-in design.
STREAM_VERSION = 1
