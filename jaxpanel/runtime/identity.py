"""What a program is: a hash of its jaxpr and constants, never of its source text or of Python objects.

Each value's hash is made from the operation that gives it and from its operands' hashes. So an output's identity does
not depend on names, on the order of independent lines, on code that it does not read, or on what was traced with it.
"""

import enum
import functools
import hashlib
import weakref
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_PRINTED_WHOLE = (*_SCALARS, enum.Enum)
_SLOW_TO_PRINT = (np.dtype, jax.sharding.Mesh, jax.sharding.NamedSharding)
# Up to this many numbers are settings, such as starting values. More may be somebody's data.
FEW_NUMBERS = 16
_MANY_NUMBERS = "<many numbers>"
# Parameters that cannot change a result: a function's name, and Python functions that were traced into a jaxpr
# beside them or that only a later derivative or `vmap` would call.
_IDLE = {
    "jit": {"name"},
    "closed_call": {"name"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vmap_call": {"rule"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "reduce": {"computation"},
    "remat2": {"policy"},
}


class Identity(NamedTuple):
    """`complete` is false if the value also depends on something unseen, such as Python code on the host."""

    digest: str
    complete: bool = True


def combined(parts: Iterable[Identity], *facts: Any) -> Identity:
    """The identity of these values together, and of plain `facts` about them."""
    digests = []
    complete = True
    for part in parts:
        digests.append(part.digest)
        complete &= part.complete
    return Identity(_hash(repr((digests, facts)).encode()), complete)


def identities(closed: ClosedJaxpr, values: Sequence[Any] | None = None) -> list[Identity]:
    """One for each of these values of the trace, by default its outputs, as a function of the inputs."""
    constants = [of_array(constant) for constant in closed.consts]
    return _of_values(closed.jaxpr, constants, closed.jaxpr.outvars if values is None else values)


def by_value(value: Any) -> str | None:
    """A key for numbers, text, numeric arrays and the built-in containers of them. Anything else has none.

    The key of more than a few numbers bears a mark, which `is_plain_call` reads.
    """
    kind = type(value)
    if kind in _SCALARS:
        return repr(value)
    if kind in (tuple, list, dict):
        keys = [by_value(item) for item in (value.items() if kind is dict else value)]
        return None if None in keys else f"{kind.__name__}{keys}{_mark_if_many(value)}"
    numeric = (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc"
    if numeric or (isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)):
        return f"{kind.__name__}:{of_array(value).digest}{_mark_if_many(value)}"
    return None


def is_plain_call(call: Hashable | None) -> bool:
    """Whether this names a built-in whose options, as `by_value` spelt them, hold no more than a few numbers."""
    return isinstance(call, str) and _MANY_NUMBERS not in call


def _mark_if_many(value: Any) -> str:
    return _MANY_NUMBERS if _count_numbers(value) > FEW_NUMBERS else ""


def _count_numbers(value: Any) -> int:
    if isinstance(value, dict):
        return sum(map(_count_numbers, value.values()))
    if isinstance(value, tuple | list):
        return sum(map(_count_numbers, value))
    if value is None or isinstance(value, str | bytes | bool):
        return 0
    return getattr(value, "size", 1)


def _hash(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def of_array(value: Any) -> Identity:
    if isinstance(value, jax.core.Tracer):
        return Identity("tracer", False)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return combined([of_array(jax.random.key_data(value))], str(value.dtype))
    array = np.asarray(value)
    if array.dtype == object:  # such as a mutable reference
        return Identity(type(value).__name__, False)
    content = _hash(np.ascontiguousarray(array).reshape(-1).view(np.uint8) if array.ndim else array.tobytes())
    return Identity(f"{array.dtype.str}{array.shape}{content}")


def _of_values(jaxpr: Jaxpr, constants: Sequence[Identity], values: Sequence[Any]) -> list[Identity]:
    known = dict(zip(jaxpr.constvars, constants, strict=True))
    known |= {variable: Identity(f"input {j}: {variable.aval}") for j, variable in enumerate(jaxpr.invars)}

    def read(atom: Any) -> Identity:
        aval: Any = atom.aval
        return of_array(np.asarray(atom.val, aval.dtype)) if isinstance(atom, Literal) else known[atom]

    # Writes to a reference reach later reads through no variable, so such equations form a chain.
    effects: list[Identity] = []
    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars), *_of_operation(equation)]
        if any("Debug" not in type(effect).__name__ for effect in equation.effects):
            effects = [combined([*operands, *effects])]
            operands = effects
        digest, complete = combined(operands)
        for j, variable in enumerate(equation.outvars):
            known[variable] = Identity(f"{digest}.{j}", complete)
    return [combined([read(atom), *effects]) for atom in values]


def _of_operation(equation: JaxprEqn) -> list[Identity]:
    name = equation.primitive.name
    unseen: list[Identity] = []
    idle = _IDLE.get(name, ())
    kept = [item for item in sorted(equation.params.items()) if item[0] not in idle]
    if name.startswith("random_"):
        # JAX's draws depend on a setting, which an equation remembers from when it was traced.
        with equation.ctx.manager:
            kept.append(("partitionable", jax.threefry_partitionable.value))
    params = ",".join([f"({param!r},{_described(value, unseen)})" for param, value in kept])
    return [Identity(f"{name}({params})"), *unseen]


_printed = functools.lru_cache(256)(repr)


def _described(value: Any, unseen: list[Identity]) -> str:
    """A primitive's parameter as text. What text cannot pin down is added to `unseen`."""
    if isinstance(value, _PRINTED_WHOLE):
        return repr(value)
    if isinstance(value, _SLOW_TO_PRINT):
        return _printed(value)
    if isinstance(value, np.generic):
        return repr(value.item())
    if type(value).__name__ == "PRNGImpl":
        return value.name
    if type(value).__module__.startswith("jax._src.numpy.") and hasattr(value, "params"):
        # From JAX 0.12, some of jax.numpy's functions stand in a trace as objects.
        return type(value).__name__ + _described(value.params, unseen)
    if isinstance(value, tuple | list | Mapping):
        items = sorted(value.items()) if isinstance(value, Mapping) else value
        return f"({','.join([_described(item, unseen) for item in items])})"
    if isinstance(value, ClosedJaxpr):
        identity = combined([_of_jaxpr(value.jaxpr), *map(of_array, value.consts)])
    elif isinstance(value, Jaxpr):
        identity = _of_jaxpr(value)
    elif isinstance(value, np.ndarray | jax.Array):
        identity = of_array(value)
    else:
        # JAX's own records, such as shardings, print all that they hold. A function does not.
        text = repr(value)
        is_function = callable(value) and not isinstance(value, jax.sharding.Mesh)
        is_record = type(value).__module__.startswith("jax") and not is_function and " at 0x" not in text
        identity = Identity(text) if is_record else Identity(type(value).__name__, complete=False)
    if not identity.complete:
        unseen.append(identity)
    return identity.digest


# JAX hands out the same jaxpr for every call of a jitted function, and a jaxpr never changes.
_inner: "weakref.WeakKeyDictionary[Jaxpr, Identity]" = weakref.WeakKeyDictionary()


def _of_jaxpr(jaxpr: Jaxpr) -> Identity:
    identity = _inner.get(jaxpr)
    if identity is None:
        constants = [Identity(f"constant {j}") for j in range(len(jaxpr.constvars))]
        identity = combined(_of_values(jaxpr, constants, jaxpr.outvars))
        _inner[jaxpr] = identity
    return identity
