"""The names that JAX does not promise to keep. They are looked up here alone, so that a lack of one is explained."""

import importlib
from typing import Any

import jax


def _found(module: str, *names: str) -> Any:
    try:
        value = importlib.import_module(module)
        for name in names:
            value = getattr(value, name)
    except (ImportError, AttributeError):
        raise ImportError(
            f"jaxpanel needs {'.'.join([module, *names])}, which JAX {jax.__version__} does not have. Install a newer "
            "jaxpanel, or the version of JAX that its constraints.txt names."
        ) from None
    return value


# The kind of trace that writes steps down, and its method that turns an array into a constant.
RecordingTrace = _found("jax._src.interpreters.partial_eval", "DynamicJaxprTrace")
new_constant = _found("jax._src.interpreters.partial_eval", "DynamicJaxprTrace", "new_const")
# The module behind `jax.jit`, and its function that finds or makes the trace for a call.
jitting = _found("jax._src.pjit")
trace_for_call = _found("jax._src.pjit", "_infer_params")
# JAX's removal of the steps that no result reads, and its rules by primitive.
without_dead_steps = _found("jax.interpreters.partial_eval", "dce_jaxpr")
dead_step_rules = _found("jax.interpreters.partial_eval", "dce_rules")
