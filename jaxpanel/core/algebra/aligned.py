"""NumPy arrays that JAX need not copy."""

import math

import numpy as np


def aligned_zeros(*shape: int) -> np.ndarray:
    """JAX reads an array that starts on a multiple of 64 bytes where it lies, and copies any other."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)
