"""Which predictions the fit's rows determine, where its effects or dummies are redundant.

Some changes to the coefficients, such as adding 1 to every unit effect and taking 1 from every time effect, move no
fitted value. A prediction that such a change would move rests on an arbitrary normalisation. With two kinds of
effects, that happens across groups that no row links. The same test serves for any number of kinds, and for dummies.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

_TOLERANCE = 1e-7


def is_estimable(fitted: Sequence[sparse.csr_array], new: Sequence[sparse.csr_array]) -> np.ndarray:
    """For each new row, whether it is a combination of the fitted rows. Both are given as blocks of columns."""
    design = sparse.hstack(fitted, "csr")
    norms = linalg.norm(design, axis=0)
    scale = 1 / np.where(norms > 0, norms, 1)
    design = design @ sparse.diags_array(scale)
    # What least squares cannot recover of random coefficients is a random one of the changes that move no fitted value.
    coefficients = np.random.default_rng(0).normal(size=len(scale))
    recovered = linalg.lsmr(design, design @ coefficients, atol=1e-15, btol=1e-15, conlim=0, maxiter=20_000)[0]
    rows = sparse.hstack(new, "csr")
    moved = rows @ (scale * (coefficients - recovered))
    return np.abs(moved) <= _TOLERANCE * (abs(rows) @ scale)
