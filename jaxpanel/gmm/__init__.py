"""GMM for any moment function written in JAX."""

from jaxpanel.gmm.hypotheses import wald
from jaxpanel.gmm.robust_tests import anderson_rubin, kleibergen
from jaxpanel.gmm.simulated import indirect
from jaxpanel.gmm.solver import solve

__all__ = ["anderson_rubin", "indirect", "kleibergen", "solve", "wald"]
