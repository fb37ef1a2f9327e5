"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), unrolled so that it vectorises."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpanel.core.algebra.xla import materialise, staged

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_LEAST_PAIRED = 1000


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Encrypt the counters (first, second) under a key of shape (2,). Everything is uint32."""
    return _side_by_side(key, first, [second])[0]


def _side_by_side(key: Array, first: Array, seconds: list[Array]) -> list[tuple[Array, Array]]:
    """Encrypt (first, second) for each of the `seconds`, with their rounds interleaved."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)

    def mixed(a: Array, b: Array, step: int) -> tuple[Array, Array]:
        bits = _ROTATIONS[step % 8]
        a = lax.add(a, b)
        rotated = lax.bitwise_or(lax.shift_left(b, np.uint32(bits)), lax.shift_right_logical(b, np.uint32(32 - bits)))
        b = lax.bitwise_xor(rotated, a)
        if step % 4 < 3:
            return a, b
        # Every fourth round adds the key.
        turn = step // 4 + 1
        return lax.add(a, schedule[turn % 3]), lax.add(b, lax.add(schedule[(turn + 1) % 3], np.uint32(turn)))

    states: list[Any] = [jnp.broadcast_arrays(first + schedule[0], second + schedule[1]) for second in seconds]
    for step in range(20):
        *others, (a, b) = (mixed(a, b, step) for a, b in states)
        for _, other in others:
            # This leaves b as it is, and costs nothing once compiled. It has XLA write the rounds of the counters in
            # turn, so that a CPU works on one while it waits for the other.
            b = lax.bitwise_or(b, lax.bitwise_and(b, other))
        states = [*others, (a, b)]
    return states


def interleave(first: Array, *others: Array) -> Array:
    """(m,) each -> (m, columns). A select vectorises; `jnp.stack` of fused producers does not."""
    column = lax.broadcasted_iota(jnp.uint32, (len(first), 1 + len(others)), 1)
    result = first[:, None]
    for j, other in enumerate(others, 1):
        result = jnp.where(column == j, other[:, None], result)
    return result


def blocks(key: Array, stream: ArrayLike, count: int) -> Array:
    """Return the first `count` output blocks of one stream of a key, as (count, 2) words."""
    return _blocks_primitive.bind(key, jnp.asarray(stream, jnp.uint32), count=count)


def _singly(key: Array, stream: Array, count: int) -> Array:
    return interleave(*threefry(key, stream, lax.iota(jnp.uint32, count)))


def _on_cpu(key: Array, stream: Array, count: int) -> Array:
    if count < _LEAST_PAIRED or count % 2:
        return _singly(key, stream, count)
    even = 2 * lax.iota(jnp.uint32, count // 2)
    first, second = _side_by_side(key, stream, [even, even + 1])
    return materialise(interleave(*first, *second)).reshape(count, 2)


_blocks_primitive = staged(
    "threefry_blocks", lambda key, stream, count: ((count, 2), jnp.uint32), (1, 0), _singly, _on_cpu
)


def block_at(key: Array, stream: ArrayLike, index: ArrayLike) -> Array:
    """Return one output block, of shape (2,), to serve as a new key."""
    return _block_primitive.bind(key, jnp.asarray(stream, jnp.uint32), jnp.asarray(index, jnp.uint32).reshape(1))


def _block(key: Array, stream: Array, index: Array) -> Array:
    return interleave(*threefry(key, stream, index))[0]


_block_primitive = staged("threefry_block", lambda key, stream, index: ((2,), jnp.uint32), (1, 0, 1), _block)
