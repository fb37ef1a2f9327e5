"""GMM for any moment function written in JAX."""

from jaxpanel.gmm.hypotheses import wald
from jaxpanel.gmm.solver import solve

__all__ = ["solve", "wald"]
