"""Refuses a replication whose trace shows a mistake that would leave no sign in a table."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jax.extend.core import ClosedJaxpr, jaxprs_in_params

from jaxpanel.core.foreign_arrays import text_labels
from jaxpanel.core.results import Estimate
from jaxpanel.core.traces.places import line_name, users_lines
from jaxpanel.core.traces.walking import equations
from jaxpanel.errors import InputError, listing
from jaxpanel.montecarlo.plan.outputs import DESIGN, Output, is_output_of
from jaxpanel.montecarlo.plan.truth import terms_of
from jaxpanel.runtime.calls.host import innermost
from jaxpanel.runtime.checks.frozen_draws import GeneratorLog, line_of_change, line_of_definition
from jaxpanel.runtime.specs import name_of

if TYPE_CHECKING:
    from jaxpanel.montecarlo.programs.replication import Replication


def refuse_frozen_draws(first: "Replication", second: "Replication", logs: Sequence[GeneratorLog]) -> None:
    """What differs between two traces was drawn or counted while tracing, and would be frozen into the program."""

    def has_drawn(name: str | None) -> bool:
        return logs[1].has_drawn_unseeded(name, logs[0])

    def place(function: Callable[..., Any]) -> str:
        return line_of_change(first.closed, second.closed) or line_of_definition(function)

    design = first.recipe.design
    if first.design != second.design or has_drawn(DESIGN):
        raise InputError(
            f"The design {name_of(design)!r} gives other constants each time that it is called ({place(design)}), as "
            "it does if it draws from NumPy (np.random) or Python's random. Those numbers would be drawn once, and "
            "repeated in every replication. Draw with jp.random or jax.random from the design's key. To hold "
            "regressors fixed, draw them from fixed_key, outside the design, or from a generator that is seeded "
            "inside it, such as np.random.default_rng(0). To draw with NumPy, mark the design by jp.host."
        )
    changed = [label for label, identity in second.estimators.items() if identity != first.estimators.get(label)]
    for estimator in first.recipe.estimators:
        if has_drawn(estimator.label) or any(is_output_of(label, estimator.label) for label in changed):
            raise InputError(
                f"The estimator {estimator.label!r} has other constants each time that it is called "
                f"({place(estimator.function)}), as it does if it draws from NumPy (np.random) or Python's random. "
                "Those numbers would be drawn once, and repeated in every replication. For fresh draws, give it the "
                "keyword key, and draw with jp.random. For fixed ones, seed a generator inside it, as "
                "np.random.default_rng(0) does."
            )


def named_by_truth(data: Any, truth: Any, returned: Any, outputs: Sequence[Output]) -> list[str]:
    """Return the labels of an estimator's outputs whose coefficients have only the truth's order for their names."""
    if not isinstance(truth, dict) or tuple(truth) in terms_of(data):
        return []
    results = returned.values() if isinstance(returned, Mapping) else [returned]
    return [
        output.label
        for result, output in zip(results, outputs, strict=True)
        if isinstance(result, Estimate) and result.names is None and text_labels(result.coef) is None
        if output.parameters == tuple(truth)
    ]


def refuse_sorted_truth(
    design: Callable[..., Any], closed: ClosedJaxpr, names: Sequence[str], labels: Sequence[str]
) -> None:
    """Refuse these outputs, named by the order of a truth, if that may have been sorted, as JAX sorts any dict."""
    if not labels or len(names) < 2 or list(names) != sorted(names):
        return
    place = _where_returned_by_jax(closed, names)
    if place is None and _is_written_in_another_order(design, names):
        place = line_of_definition(design)
    if place is not None:
        raise InputError(
            f"The coefficients of {listing(map(repr, labels))} have no names, so they would be matched to the truth "
            f"({listing(names)}) by position. But the truth has passed through JAX at {place}, which sorts a dict by "
            "key. Give the names: jp.Estimate(coef, cov, names=[...])."
        )


def _where_returned_by_jax(closed: ClosedJaxpr, names: Sequence[str]) -> str | None:
    """Return the line of a jitted function, a branch or a loop's body that returns a dict with these keys."""
    for equation in equations(closed.jaxpr):
        for inner in jaxprs_in_params(equation.params):
            paths = inner.debug_info.result_paths
            if isinstance(paths, tuple) and all(any(f"[{name!r}]" in path for path in paths) for name in names):
                file, _, line = inner.debug_info.func_src_info.rpartition(" at ")[2].rpartition(":")
                return line_name(file, line) if file else listing(users_lines(equation), 1)
    return None


def _is_written_in_another_order(design: Callable[..., Any], names: Sequence[str]) -> bool:
    """Whether the design's own code spells out these names, but not in this order. `jax.tree.map` leaves no trace."""
    code = getattr(inspect.unwrap(innermost(design)), "__code__", None)
    written = [word for word in dict.fromkeys(_words_in(code)) if word in names]
    return len(written) == len(names) and written != list(names)


def _words_in(constant: Any) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    for part in constant if isinstance(constant, tuple) else getattr(constant, "co_consts", ()):
        yield from _words_in(part)
