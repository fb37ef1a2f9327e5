"""Walks over a trace, and into the bodies of its loops and choices."""

from collections.abc import Callable, Iterator

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

# Steps that compute nothing.
VIEWS = {"broadcast_in_dim", "reshape", "slice", "split", "squeeze", "transpose", "unstack"}
_BODIES = {"scan": "jaxpr", "while": "body_jaxpr", "cond": "branches"}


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
