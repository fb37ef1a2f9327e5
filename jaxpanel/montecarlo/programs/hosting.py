"""Replications in which the design or some estimators are plain Python, and so run one by one."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpanel.core.declaration import parameters_of
from jaxpanel.core.trees import map_in_order
from jaxpanel.errors import InputError, warn
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.packing import pack
from jaxpanel.montecarlo.plan.recipe import Recipe
from jaxpanel.montecarlo.plan.truth import check_truth, split_design_result
from jaxpanel.montecarlo.programs.mistakes import named_by_truth, refuse_sorted_truth
from jaxpanel.montecarlo.programs.replication import Hosted, Replication, Trial, redraw, replication_of
from jaxpanel.runtime.calls.host import is_host
from jaxpanel.runtime.checks.frozen_draws import generators_of, line_of_definition
from jaxpanel.runtime.checks.rounding import refuse_rounded_data
from jaxpanel.runtime.identity import Identity
from jaxpanel.runtime.specs import Estimator, name_of
from jaxpanel.runtime.tracing import place_of

_UNKNOWN = Identity("", complete=False)
_MOST_TRIALS = 20
_LONGEST_REASON = 300


def hosted_replication(recipe: Recipe, seed: np.ndarray, values: np.ndarray) -> Replication:
    """Traces what is JAX, and tries the rest once to see what it returns. The JAX estimators' outputs come first."""
    traceable = tuple(estimator for estimator in recipe.estimators if not is_host(estimator.function))
    in_python = [estimator for estimator in recipe.estimators if is_host(estimator.function)]
    jax_recipe = replace(recipe, estimators=traceable, whole=False)
    settings = recipe.settings(values.tolist())

    def draw(rep: int) -> tuple[Any, Any]:
        data_and_truth, _ = draw_again(recipe, seed, rep, values)
        return data_and_truth

    sample = functools.cache(draw)
    tried_at: np.ndarray | None = values
    if is_host(recipe.design):
        if not _is_repeatable(recipe, sample(0), draw(0)):
            tried_at = None
        if recipe.dtype == "float64":
            refuse_rounded_data(sample(0), f"the design at {line_of_definition(recipe.design)},")
        example: Any = _numbers_only(sample(0)) if traceable else ((), {})
        data_size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(sample(0)))
        in_jax = replication_of(jax_recipe, example)._replace(design=_UNKNOWN, data_size=data_size)
    else:
        in_jax = replication_of(jax_recipe)

    with jax.enable_x64(True):
        trials = tuple(_tried(estimator, in_jax, sample, settings, seed) for estimator in in_python)
    python_outputs = tuple(output for trial in trials for output in trial.outputs)
    outputs = in_jax.outputs + python_outputs
    check_truth(*sample(0), outputs, recipe.whole)
    identities = {**in_jax.estimators, **{output.label: _UNKNOWN for output in python_outputs}}
    return in_jax._replace(
        recipe=recipe, outputs=outputs, estimators=identities, hosted=Hosted(in_jax, trials, tried_at)
    )


def draw_again(recipe: Recipe, seed: np.ndarray, rep: int, values: np.ndarray) -> tuple[tuple[Any, Any], Identity]:
    """As `redraw`, for any design."""
    if not is_host(recipe.design):
        return redraw(recipe, seed, rep, values)
    with jax.enable_x64(True):
        return drawn_on_host(recipe.design, recipe.settings(values.tolist()), seed, rep), _UNKNOWN


def drawn_on_host(
    design: Callable[..., Any], settings: Mapping[str, Any], seed: np.ndarray, rep: int
) -> tuple[Any, Any]:
    fixed = {"fixed_key": keys.fixed_generator(seed)} if "fixed_key" in parameters_of(design) else {}
    try:
        returned = design(keys.replication_generator(seed, rep), **settings, **fixed)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The design {name_of(design)!r} failed in replication {rep}{place_of(error)}: {reason_of(error)} Only an "
            "estimator may fail. A design under jp.host gets a NumPy Generator, as in rng.normal(size=n)."
        ) from error
    data, truth = split_design_result(returned, np)
    return map_in_order(_in_numpy, (data, truth))


def _in_numpy(leaf: Any) -> Any:
    """A copy, since the design may fill the same array again."""
    return np.array(leaf) if type(leaf) is np.ndarray or isinstance(leaf, jax.Array) else leaf


def _is_repeatable(recipe: Recipe, first: Any, second: Any) -> bool:
    """Whether two calls with the same generator gave the same data. If not, this warns, or refuses the design."""
    leaves = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=False)
    pairs = [(np.asarray(a), np.asarray(b)) for a, b in leaves]
    if all(a.tobytes() == b.tobytes() for a, b in pairs if a.dtype.kind in "biuf"):
        return True
    problem = f"The design {name_of(recipe.design)!r} gives other data from the same generator"
    if generators_of(recipe.design, recipe.static):
        raise InputError(
            f"{problem} ({line_of_definition(recipe.design)}): it draws from one that was made outside it. Each worker "
            "would get a copy of that one, and repeat the others' replications. Draw from its first argument."
        )
    warn(
        f"{problem}, as it does if it draws from np.random itself. The study cannot then be repeated or resumed. Draw "
        "from its first argument."
    )
    return False


def _numbers_only(sample: Any) -> Any:
    """As arrays, since a plain number that was left as it is would be the same in every replication."""
    for leaf in jax.tree.leaves(sample):
        if not isinstance(leaf, np.ndarray | np.generic | float | int) or np.asarray(leaf).dtype.kind not in "biufc":
            raise InputError(
                f"The design's data hold a {type(leaf).__name__}, which a JAX estimator cannot take. Return a "
                "jp.Panel or arrays of numbers, or mark every estimator by jp.host."
            )
    data, truth = sample
    return map_in_order(np.asarray, data), truth


def _tried(
    estimator: Estimator,
    in_jax: Replication,
    sample: Callable[[int], Any],
    settings: Mapping[str, Any],
    seed: np.ndarray,
) -> Trial:
    """Return its trial on the first replication in which it raises no exception."""
    call = caller_of(estimator, settings, seed)
    errors = []
    for rep in range(_MOST_TRIALS):
        data, truth = sample(rep)
        try:
            result = call(host_copy(data), rep)
        except Exception as error:
            errors.append(error)
        else:
            outputs, vectors = pack(data, truth, estimator, result, np)
            unnamed = named_by_truth(data, truth, result, outputs)
            refuse_sorted_truth(in_jax.recipe.design, in_jax.closed, in_jax.template.names, unnamed)
            return Trial(estimator, outputs, rep, np.concatenate(vectors))
    raise InputError(
        f"The estimator {estimator.label!r} failed in each of the first {_MOST_TRIALS} replications"
        f"{place_of(errors[0])}: {reason_of(errors[0])} Check that line. A panel's y is (n, T) and its x is (n, T, k)."
    ) from errors[0]


def caller_of(estimator: Estimator, settings: Mapping[str, Any], seed: np.ndarray) -> Callable[[Any, int], Any]:
    """Return a function of a replication's data and number, which gives the estimator a generator if it takes one."""
    bound = estimator.bound(settings)
    keywords = list(parameters_of(estimator.function))[1:]
    generator_names = [name for name in ("rng", "key") if name in keywords and name not in estimator.options]

    def call(data: Any, rep: int) -> Any:
        generators = {name: keys.estimator_generator(seed, rep, estimator.label) for name in generator_names}
        return bound(data, **generators)

    return call


def host_copy(data: Any) -> Any:
    """In float64. One estimator may write to its data without the next one's seeing that."""

    def copied(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic):
            return leaf.astype(float if leaf.dtype.kind == "f" else leaf.dtype)
        return copy.deepcopy(leaf)

    return map_in_order(copied, data)


def reason_of(error: Exception) -> str:
    """Return an exception as one short sentence."""
    message = " ".join(str(error).split())[:_LONGEST_REASON]
    return f"{type(error).__name__}: {message}".rstrip(".: ") + "."
