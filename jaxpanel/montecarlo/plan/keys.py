"""Where every key of a study comes from. A change here needs a new `random.STREAM_VERSION`."""

import zlib

import jax
import numpy as np
from jax import Array

from jaxpanel import random
from jaxpanel.errors import InputError, check_count
from jaxpanel.random.threefry import block_at

# Counter ranges of the seed's key, clear of those that the sampler reads.
_REPLICATION, _FIXED, _ESTIMATOR = (np.uint32(2**31 + offset) for offset in range(3))
MOST_REPS = 2**31


def seed_words(seed: int) -> np.ndarray:
    check_count("seed", seed, 0)
    if seed >= 2**64:
        raise InputError(f"seed must be below 2^64, not {seed}.")
    return np.array(divmod(int(seed), 2**32), np.uint32)


def replication_key(seed: Array, rep: Array) -> Array:
    return _key(seed, _REPLICATION, rep)


def fixed_key(seed: Array) -> Array:
    return _key(seed, _FIXED, np.uint32(0))


def estimator_key(seed: Array, rep: Array, label: str) -> Array:
    """Made from the label, not the position, so that it does not depend on the other estimators."""
    return random.fold_in(_key(seed, _ESTIMATOR, rep), np.uint32(zlib.crc32(label.encode())))


def replication_generator(seed: np.ndarray, rep: int) -> np.random.Generator:
    """This and the next two stand for the keys under `jp.host`."""
    return _generator(seed, _REPLICATION, rep)


def fixed_generator(seed: np.ndarray) -> np.random.Generator:
    return _generator(seed, _FIXED)


def estimator_generator(seed: np.ndarray, rep: int, label: str) -> np.random.Generator:
    return _generator(seed, _ESTIMATOR, rep, zlib.crc32(label.encode()))


def _generator(seed: np.ndarray, stream: np.uint32, *indices: int) -> np.random.Generator:
    return np.random.default_rng([*seed.tolist(), int(stream), *indices])


def _key(seed: Array, stream: np.uint32, index: Array | np.uint32) -> Array:
    return jax.random.wrap_key_data(block_at(seed, stream, index), impl="threefry2x32")
