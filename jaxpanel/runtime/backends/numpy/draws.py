"""Rules for keys and draws. The sampler stays XLA's, so that the draws keep their bits.

Each of its kernels is compiled for one length, which serves every shape.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxpanel.core.algebra.xla import compile_tuned, default_device, materialise
from jaxpanel.core.traces.retracing import remembered
from jaxpanel.random import threefry, variates
from jaxpanel.runtime.backends.disk_cache import compiled_once
from jaxpanel.runtime.backends.numpy.values import (
    LEADING,
    Function,
    NoRule,
    Rule,
    key_words,
    operand_of,
    packed_keys,
    result_of,
)

# A kernel encrypts runs of consecutive counters, each run under a key of its own.
_RUN_LENGTH = 16
# A call has room for so many rows, and makes as many passes as its own rows take.
_RUNS_IN_A_CALL, _WORDS_IN_A_CALL = 4096, 2**16
_PASSES_IN_A_CALL = 64
_JAX_STREAM = np.uint32(0)


def _encrypted(runs: Array) -> Array:
    """(runs, 4): a key's two words, its stream and the first counter -> (runs * length, 2)."""
    key = runs.T[:2, :, None]
    counters = runs[:, 3:] + jnp.arange(_RUN_LENGTH, dtype=jnp.uint32)
    return threefry.interleave(*(words.ravel() for words in threefry.threefry(key, runs[:, 2:3], counters)))


def _encrypted_to_normals(runs: Array) -> Array:
    return variates.normals.bind(materialise(_encrypted(runs)))


def _exponentials(words: Array) -> Array:
    return variates.exponentials.bind(words)


def _in_passes(function: Callable[[Array], Array], rows: Array, passes: Array) -> Array:
    """Apply the function to the first rows. The rest of the result is left empty."""
    pieces = rows.reshape(_PASSES_IN_A_CALL, -1, *rows.shape[1:])
    piece = jax.eval_shape(function, pieces[0])

    def one_pass(number: Array, results: Array) -> Array:
        found = materialise(function(lax.dynamic_index_in_dim(pieces, number, keepdims=False)))
        return lax.dynamic_update_index_in_dim(results, found, number, 0)

    results = lax.fori_loop(jnp.uint32(0), passes, one_pass, lax.empty((len(pieces), *piece.shape), piece.dtype))
    return results.reshape(-1, *piece.shape[1:])


@functools.cache
def _compiled(function: Callable[[Array], Array], shape: tuple[int, ...]) -> Any:
    """For the default device, so that the draws are those of a compiled study there."""

    def compile_now() -> jax.stages.Compiled:
        arguments = jax.ShapeDtypeStruct(shape, np.uint32), np.uint32(0)
        return compile_tuned(jax.jit(functools.partial(_in_passes, function)).lower(*arguments))

    with remembered():
        return compiled_once(f"{function.__name__}{shape}", default_device(), compile_now)


def _in_calls(function: Callable[[Array], Array], rows: np.ndarray, length: int) -> np.ndarray:
    """Apply a kernel to any number of rows, so many at a time."""
    kernel = _compiled(function, (length, *rows.shape[1:]))
    results = []
    for start in range(0, max(len(rows), 1), length):
        own = rows[start : start + length]
        room = np.empty((length, *rows.shape[1:]), np.uint32)
        room[: len(own)] = own
        found = np.asarray(kernel(room, np.uint32(math.ceil(len(own) * _PASSES_IN_A_CALL / length))))
        results.append(found[: len(found) // length * len(own)])
    return np.concatenate(results) if len(results) > 1 else results[0]


def _blocks(words: np.ndarray, stream: Any, first: Any, count: int, kernel: Function = _encrypted) -> np.ndarray:
    """Return `count` blocks from the counter `first` on, for each key's words: (..., 2) -> (..., count, 2)."""
    shape = np.broadcast_shapes(words.shape[:-1], np.shape(stream), np.shape(first))
    runs_per_key = math.ceil(count / _RUN_LENGTH)
    runs = np.empty((*shape, runs_per_key, 4), np.uint32)
    runs[..., :2] = words[..., None, :]
    runs[..., 2] = np.asarray(stream)[..., None]
    runs[..., 3] = np.asarray(first)[..., None] + _RUN_LENGTH * np.arange(runs_per_key, dtype=np.uint32)
    runs = runs.reshape(-1, 4)
    blocks = _in_calls(kernel, runs, _RUNS_IN_A_CALL)
    return blocks.reshape(*shape, runs_per_key * _RUN_LENGTH, 2)[..., :count, :]


def _stream_blocks(equation: JaxprEqn) -> Function:
    count = equation.params["count"]
    return lambda words, stream: _blocks(words, stream, np.uint32(0), count)


def _one_block(words: np.ndarray, stream: np.ndarray, index: np.ndarray) -> np.ndarray:
    return _blocks(words, stream, index[..., 0], 1)[..., 0, :]


def _normals(equation: JaxprEqn) -> Function:
    """In a `Flat`, this step takes the key and the stream of the blocks that it transforms."""
    count = result_of(equation).shape[-2]
    return lambda words, stream: _blocks(words, stream, np.uint32(0), count, _encrypted_to_normals)


def _exponentials_of(words: np.ndarray) -> np.ndarray:
    return _in_calls(_exponentials, words.ravel(), _WORDS_IN_A_CALL).reshape(words.shape)


def _jax_blocks(equation: JaxprEqn) -> Function:
    """JAX's own functions read the blocks of stream 0, one for each entry."""
    with equation.ctx.manager:
        if not jax.threefry_partitionable.value:
            raise NoRule("JAX's older way to draw")
    shape = equation.params["shape"]

    def blocks(keys: np.ndarray) -> np.ndarray:
        return _blocks(key_words(keys), _JAX_STREAM, np.uint32(0), math.prod(shape)).reshape(*keys.shape, *shape, 2)

    return blocks


def _jax_split(equation: JaxprEqn) -> Function:
    blocks = _jax_blocks(equation)
    return lambda keys: packed_keys(blocks(keys))


def _jax_bits(equation: JaxprEqn) -> Function:
    blocks = _jax_blocks(equation)
    dtype = result_of(equation).dtype
    # From JAX 0.12 the step gives a list, which may have several streams.
    is_list = equation.primitive.multiple_results
    if len(equation.outvars) > 1:
        raise NoRule("random bits in several streams")

    def bits(keys: np.ndarray) -> Any:
        words = blocks(keys)
        found = packed_keys(words) if dtype == np.uint64 else (words[..., 0] ^ words[..., 1]).astype(dtype)
        return [found] if is_list else found

    return bits


def _jax_fold_in(equation: JaxprEqn) -> Function:
    rank = LEADING + result_of(equation).ndim

    def fold_in(*operands: np.ndarray) -> np.ndarray:
        keys, data = (value.reshape(value.shape + (1,) * (rank - value.ndim)) for value in operands)
        return packed_keys(_blocks(key_words(keys), _JAX_STREAM, data, 1)[..., 0, :])

    return fold_in


def _jax_seed(equation: JaxprEqn) -> Function:
    unsigned = np.dtype(f"u{max(operand_of(equation).dtype.itemsize, 4)}")
    return lambda seeds: seeds.astype(unsigned).astype(np.uint64)


RULES: dict[str, Rule] = {
    "exponentials": lambda equation: _exponentials_of,
    "normals": _normals,
    "random_bits": _jax_bits,
    "random_fold_in": _jax_fold_in,
    "random_seed": _jax_seed,
    "random_split": _jax_split,
    "random_unwrap": lambda equation: key_words,
    "random_wrap": lambda equation: packed_keys,
    "threefry_block": lambda equation: _one_block,
    "threefry_blocks": _stream_blocks,
}
