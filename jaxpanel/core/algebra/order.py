"""Order statistics. On a CPU they do without a sort, which costs more there than a whole replication."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.algebra.sums import count
from jaxpanel.core.algebra.xla import by_platform, materialise


def smallest(values: Array, how_many: int) -> Array:
    """Return the smallest of (n,) values in rising order. They are ranked in float32, where top_k is fast."""
    return values[lax.top_k(-values.astype(jnp.float32), how_many)[1]]


def quantiles(values: Array, where: Array, levels: tuple[float, ...]) -> Array:
    """Return linearly interpolated quantiles of the (n,) values at which `where` holds. Not differentiable."""
    values = lax.stop_gradient(jnp.where(where, values, jnp.inf))
    position = jnp.asarray(levels, values.dtype) * (count(where) - 1)
    rank = jnp.floor(position)
    low = by_platform(values, rank, cpu=_by_bisection, gpu=lambda values, rank: jnp.sort(values)[rank.astype(int)])
    above = values > low[:, None]
    tied = count(~above) > rank + 1
    high = jnp.where(tied | (position == rank), low, jnp.where(above, values, jnp.inf).min(-1))
    return low + (position - rank) * (high - low)


def _by_bisection(values: Array, rank: Array) -> Array:
    """Return the values of these ranks, counted from 0."""
    # Bit patterns, suitably flipped, order as the floats do: build the answer's from its top bit down.
    width = values.dtype.itemsize * 8
    unsigned = jnp.dtype(f"uint{width}")
    top = jnp.asarray(1 << (width - 1), unsigned)
    bits = lax.bitcast_convert_type(values, unsigned)
    keys = materialise(jnp.where(bits >= top, ~bits, bits | top))

    def refine(step: Array, prefix: Array) -> Array:
        trial = prefix | (top >> jnp.asarray(step).astype(unsigned))
        return jnp.where(count(keys < trial[:, None]) <= rank, trial, prefix)

    answer = lax.fori_loop(0, width, refine, jnp.zeros(len(rank), unsigned))
    return lax.bitcast_convert_type(jnp.where(answer >= top, answer ^ top, ~answer), values.dtype)
