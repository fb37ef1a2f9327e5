"""What a process keeps in memory is made once, however many threads ask, and holds up nobody who wants another."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

from jaxpanel.runtime.backends.kernel import kernel_for

VALUES = np.ones(3, "float32")
PATIENCE_SECONDS = 20


def test_threads_share_one_trace_and_wait_for_no_other():
    call = uuid.uuid4().hex
    began = threading.Event()
    may_finish = threading.Event()
    traces = []

    def held_up(values):
        traces.append(values)
        began.set()
        assert may_finish.wait(PATIENCE_SECONDS)
        return values + 1

    with ThreadPoolExecutor(2) as pool:
        requests = [pool.submit(kernel_for, call, held_up, VALUES) for _ in range(2)]
        assert began.wait(PATIENCE_SECONDS)
        kernel_for(uuid.uuid4().hex, jnp.sin, VALUES)
        may_finish.set()

    assert requests[0].result() is requests[1].result()
    assert len(traces) == 1


def test_a_trace_that_was_interrupted_is_made_again():
    call = uuid.uuid4().hex

    def interrupted(values):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        kernel_for(call, interrupted, VALUES)
    assert kernel_for(call, jnp.negative, VALUES)(VALUES).tolist() == [-1, -1, -1]
