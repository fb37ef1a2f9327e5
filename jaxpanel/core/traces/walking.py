"""Walks over a trace, and into the bodies of its loops and choices."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# Steps that compute nothing.
VIEWS = {"broadcast_in_dim", "reshape", "slice", "split", "squeeze", "transpose", "unstack"}
_BODIES = {"scan": "jaxpr", "while": "body_jaxpr", "cond": "branches"}
# Steps that call one function on their operands, and the parameter that holds it. These also hold its derivative.
WITH_DERIVATIVE = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", **WITH_DERIVATIVE}


def equations(jaxpr: Jaxpr, platform: str | None = None) -> Iterator[JaxprEqn]:
    """Every equation, at any depth; a function that is called twice is read once.

    With a platform, a choice between platforms is replaced by that one's branch.
    """
    pending = [jaxpr]
    seen: set[int] = set()
    while pending:
        for equation in pending.pop().eqns:
            if platform and (branch := branch_for(equation, platform)) is not None:
                inner = [branch.jaxpr]
            else:
                inner = list(jaxprs_in_params(equation.params))
                yield equation
            inner = [found for found in inner if id(found) not in seen]
            seen.update(map(id, inner))
            pending += inner


def with_constants(closed: ClosedJaxpr) -> Iterator[ClosedJaxpr]:
    """The trace, and those inside it that keep constants of their own, as only a jitted function's does."""
    yield closed
    for equation in equations(closed.jaxpr):
        if equation.primitive.name == "jit" and equation.params["jaxpr"].consts:
            yield equation.params["jaxpr"]


def branch_for(equation: JaxprEqn, platform: str) -> ClosedJaxpr | None:
    """If this is a choice between platforms, that one's branch."""
    served = zip(equation.params.get("branches", ()), equation.params.get("branches_platforms") or (), strict=False)
    return next((branch for branch, names in served if names is None or platform in names), None)


def with_bodies(equation: JaxprEqn, rewrite: Callable[[ClosedJaxpr], ClosedJaxpr]) -> JaxprEqn:
    """A loop with its body rewritten, or a choice with its branches. Any other step stays as it is."""
    if (name := _BODIES.get(equation.primitive.name)) is None:
        return equation
    body = equation.params[name]
    body = tuple(map(rewrite, body)) if isinstance(body, tuple) else rewrite(body)
    return equation.replace(params={**equation.params, name: body})


def with_inner_traces(equation: JaxprEqn, rewrite: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """Return the step with every trace among its parameters rewritten."""

    def rewritten(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            return rewrite(value)
        if isinstance(value, ClosedJaxpr):
            return value.replace(jaxpr=rewrite(value.jaxpr))
        if isinstance(value, tuple) and any(isinstance(item, Jaxpr | ClosedJaxpr) for item in value):
            return getattr(value, "_make", tuple)(map(rewritten, value))
        return value

    return equation.replace(params={name: rewritten(value) for name, value in equation.params.items()})


def holds(equation: JaxprEqn, wanted: Callable[[JaxprEqn], bool]) -> bool:
    """Whether this step is a wanted one, or has one inside it."""
    inner = (step for jaxpr in jaxprs_in_params(equation.params) for step in equations(jaxpr))
    return wanted(equation) or any(map(wanted, inner))


def called(equation: JaxprEqn) -> ClosedJaxpr | None:
    """If the step only calls a function on its operands, return that function's trace."""
    name = _CALLS.get(equation.primitive.name)
    if name is None:
        return None
    body = equation.params[name]
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def solver_of(solve: JaxprEqn, operands: list[Any]) -> tuple[ClosedJaxpr, list[Any]]:
    """Of the four functions of a `custom_linear_solve`, return the one that gives the solution, and its arguments."""
    counts = solve.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return solve.params["jaxprs"].solve, [*operands[first : first + counts.solve], *operands[sum(counts) :]]


def scan_operands(equation: JaxprEqn, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Split a scan's operands into its constants, its first state and what it scans over."""
    body = equation.params["jaxpr"]
    # Versions of JAX record the counts differently. What is scanned over, or stacked, has one more axis outside.
    whole = _count_of_equal_rank(equation.invars, body.in_avals)
    carried = _count_of_equal_rank(equation.outvars, body.out_avals)
    return operands[: whole - carried], operands[whole - carried : whole], operands[whole:]


def _count_of_equal_rank(outside: Iterable[Any], inside: Iterable[Any]) -> int:
    return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outside, inside, strict=True))


def while_operands(equation: JaxprEqn, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Split a while loop's operands into the constants of its condition, those of its body, and its first state."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return operands[:first], operands[first:second], operands[second:]


def variables(atoms: Iterable[Any]) -> set[Var]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}


def bind(equation: JaxprEqn, *arrays: Any) -> list[Any]:
    """Apply the step to these arrays."""
    primitive = equation.primitive
    found = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]
