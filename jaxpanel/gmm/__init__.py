"""GMM for any moment function written in JAX."""

from jaxpanel.gmm.solver import solve
from jaxpanel.gmm.wald import wald

__all__ = ["solve", "wald"]
