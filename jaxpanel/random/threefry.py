"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), unrolled so that it vectorises."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.xla import materialise

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Encrypt the counters (first, second) under a key of shape (2,). Everything is uint32."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = jnp.broadcast_arrays(first + schedule[0], second + schedule[1])
    for step in range(20):
        bits = _ROTATIONS[step % 8]
        a = lax.add(a, b)
        rotated = lax.shift_left(b, np.uint32(bits)), lax.shift_right_logical(b, np.uint32(32 - bits))
        b = lax.bitwise_xor(lax.bitwise_or(*rotated), a)
        if step % 4 == 3:
            turn = step // 4 + 1
            a = lax.add(a, schedule[turn % 3])
            b = lax.add(b, lax.add(schedule[(turn + 1) % 3], np.uint32(turn)))
    return a, b


def interleave(a: Array, b: Array) -> Array:
    """(m,), (m,) -> (m, 2). A select vectorises; `jnp.stack` of fused producers does not."""
    column = lax.broadcasted_iota(jnp.uint32, (a.shape[0], 2), 1)
    return jnp.where(column == 0, a[:, None], b[:, None])


@partial(jax.jit, static_argnums=2)
def blocks(key: Array, stream: Array, count: int) -> Array:
    """The first `count` output blocks of one stream of a key, as (count, 2) words."""
    return interleave(*threefry(key, stream, lax.iota(jnp.uint32, count)))


@jax.jit
def block_at(key: Array, stream: Array, index: Array) -> Array:
    """One output block, of shape (2,), to serve as a new key."""
    return materialise(interleave(*threefry(key, stream, index.reshape(1)))[0])
