"""A function that is run once per call, as in a fit: traced now, and compiled only if that trace is new."""

import uuid
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpanel.core.xla import compile_tuned, default_device, full_precision, is_out_of_memory
from jaxpanel.runtime.disk_cache import compiled_once
from jaxpanel.runtime.embedded_data import embeds_data
from jaxpanel.runtime.identity import combined, identities, is_plain_call
from jaxpanel.runtime.recent import Recent
from jaxpanel.runtime.storing import with_storage
from jaxpanel.runtime.tracing import Traits, callback_failure, jax_settings

_compiled: Recent[Any] = Recent(64)
_traced: Recent["Kernel"] = Recent(64)


class Kernel:
    """`function` as it is at this moment, for arguments of these shapes. Use it in the 64-bit scope it was made in.

    plain: the function is a built-in with plain options, so its constants are no user's data.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any, plain: bool = False) -> None:
        # A new function every time, so that JAX cannot answer from its own memory.
        with full_precision():
            self.closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        self.outputs = identities(self.closed)
        self.identity = combined(self.outputs, str(self.closed.in_avals))
        self._structure = jax.tree.structure(shapes)
        self._traits = Traits(self.closed.jaxpr)
        self.reusable = self.identity.complete and not self._traits.calls_host
        self._key = self.identity.digest if self.reusable else uuid.uuid4().hex
        self._plain = plain
        self._executable: Any = None

    def __call__(self, *arguments: Any) -> Any:
        """The function's result, as NumPy arrays."""
        leaves = jax.tree.leaves(arguments)
        if self._executable is None:
            self._executable = _compiled.get((self._key, jax_settings()), lambda: self._compile(leaves))
        try:
            return jax.tree.unflatten(self._structure, list(map(np.asarray, self._executable(*leaves))))
        except jax.errors.JaxRuntimeError as error:
            if not self._traits.calls_host or is_out_of_memory(error):
                raise
            raise callback_failure(error) from error

    def _compile(self, leaves: list[Any]) -> jax.stages.Compiled:
        def compile_now() -> jax.stages.Compiled:
            lowered = jax.jit(jaxpr_as_fun(with_storage(self.closed))).lower(*leaves)
            return compile_tuned(lowered, None, self._traits.scatters, self._traits.largest_stored)

        placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
        holds_data = not self._plain and embeds_data(self.closed.jaxpr)
        lasting = self.reusable and self._traits.self_contained and not placed and not holds_data
        return compiled_once(self._key if lasting else None, default_device(), compile_now)

    def reads(self, array: Any, *arguments: Any) -> bool:
        """Whether any result depends on this one of the arguments' arrays."""
        jaxpr = self.closed.jaxpr
        used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
        return any(read and leaf is array for read, leaf in zip(used, jax.tree.leaves(arguments), strict=True))


def kernel_for(call: Hashable | None, function: Callable[..., Any], *arguments: Any) -> Kernel:
    """`call` names a use of jaxpanel's own code, whose trace can be kept. With None, `function` is traced afresh."""
    if call is None:
        return Kernel(function, *arguments)
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    plain = is_plain_call(call)
    return _traced.get((call, structure, shapes, jax_settings()), lambda: Kernel(function, *arguments, plain=plain))
