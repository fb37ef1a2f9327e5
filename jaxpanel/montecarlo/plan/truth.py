"""The truth that a design returns: reading it, naming it, and checking it against what the estimators report.

`arrays` is jax.numpy in a trace, and NumPy for functions under `jp.host`.
"""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.foreign_arrays import text_labels, unmasked
from jaxpanel.core.results import entry_names
from jaxpanel.errors import InputError, listing, warn
from jaxpanel.estimators.shared.basis import CONSTANT
from jaxpanel.montecarlo.plan.outputs import Output

# By name, or as a vector in the order of the coefficients.
Truth = dict[str, Array] | Array

_WORDS_FOR_CONSTANT = ("cons", "constant", "intercept")


def split_design_result(returned: Any, arrays: ModuleType = jnp) -> tuple[Any, Truth]:
    """Return the data, and the truth as floats."""
    if type(returned) not in (tuple, list) or len(returned) != 2:
        raise InputError(
            f"A design must return two things, the data and the truth, not {type(returned).__name__}. "
            "End it with: return jp.Panel.from_arrays(y, x, names=['x']), {'x': true_slope}"
        )
    data, truth = returned
    if truth is None:
        return data, arrays.zeros(0)
    if text_labels(truth):  # a pandas Series
        truth = truth.to_dict()
    if not isinstance(truth, Mapping):
        return data, arrays.ravel(arrays.asarray(unmasked(truth), float))
    by_name = {}
    for name, given in truth.items():
        value = arrays.asarray(unmasked(given), float)
        by_name[str(name)] = value.reshape(()) if value.size == 1 else value
    return data, by_name


def terms_of(data: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return a panel's names that vary over time, and all of them. Other data have none."""
    varying = tuple(getattr(data, "names", ()))
    return varying, (*varying, *getattr(data, "invariant_names", ()))


def named_truth(data: object, truth: Truth) -> Truth:
    """Return the truth by name if the panel's terms fit it, with each array as its entries: b[0], b[1], ..."""
    if isinstance(truth, dict):
        return _entries(truth)
    varying, all_terms = terms_of(data)
    if len(truth) and len(truth) in (len(varying), len(all_terms)):
        return dict(zip(all_terms, truth, strict=False))
    return truth


def stem(name: str) -> str:
    """Return a parameter's name without the index of a first entry: the truth of an array of one is a number."""
    return name.removesuffix("[0]").removesuffix("[0,0]")


def check_truth(data: object, truth: Truth, outputs: Sequence[Output], whole: bool = True) -> None:
    """Refuse outputs that do not go together, or with the truth. Only a cell's `whole` list need report it."""
    labels = [output.label for output in outputs]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"Two results are both called {label!r}. Rename one of them.")
    if not whole or not isinstance(truth, dict):
        return

    estimates = [output for output in outputs if not output.is_test]
    reported = {name for output in estimates for name in output.parameters}
    for name, value in truth.items():
        if value.shape and reported.isdisjoint(entry_names(name, value.shape)):
            raise InputError(
                f"The truth of {name!r} has shape {value.shape}, and no estimator reports such an array. Give one "
                "number per name."
            )
    known = set(_entries(truth))
    _, all_terms = terms_of(data)
    if known and reported and known.isdisjoint({*reported, *map(stem, reported), *all_terms}):
        raise InputError(
            f"The design gives the truth of {listing(truth)}, but the estimators report "
            f"{listing(sorted(reported))}. Use the same names in the truth as in the panel's names."
        )
    reported_by_none = known - reported - set(map(stem, reported))
    for output in estimates:
        _warn_of_unmatched(output, known, reported_by_none, data)


def _entries(truth: Mapping[str, Array]) -> dict[str, Array]:
    entries: dict[str, Array] = {}
    for name, value in truth.items():
        if value.shape:
            entries.update(zip(entry_names(name, value.shape), value.ravel(), strict=True))
        else:
            entries[name] = value
    return entries


def _warn_of_unmatched(output: Output, known: set[str], reported_by_none: set[str], data: object) -> None:
    """A truth without a coefficient, beside a coefficient without a truth, looks like one name spelt in two ways."""

    def is_optional(name: str) -> bool:
        """Many estimators remove the constant, the time effects and the invariant terms."""
        return _plain(name) == CONSTANT or name.startswith("phi_") or name in getattr(data, "invariant_names", ())

    unreported = known - {*output.parameters, *map(stem, output.parameters)}
    without_truth = [name for name in output.parameters if known.isdisjoint((name, stem(name)))]
    suspects = {name for name in unreported if _plain(name) in map(_plain, without_truth)}

    spare = {name for name in reported_by_none if not is_optional(name)}
    if len(without_truth) == len(output.parameters):
        # One that estimates something else altogether, such as a tail index, need not report the panel's terms.
        _, all_terms = terms_of(data)
        spare -= set(all_terms)
    lacking = [name for name in without_truth if not is_optional(name)]
    # A design may give more truths than a study needs, for other estimators.
    suspects |= {name for name in spare if len(spare) <= len(lacking) or get_close_matches(name, lacking)}
    if suspects:
        warn(
            f"The design gives the truth of {listing(sorted(suspects))}, which {output.label!r} does not report. "
            f"It reports {listing(without_truth)} with no truth, and so with no bias or size. If they are the "
            "same, give them the same name."
        )


def _plain(name: str) -> str:
    """Without case or punctuation, and with one word for the constant."""
    letters = "".join(filter(str.isalnum, name.lower()))
    return CONSTANT if letters in _WORDS_FOR_CONSTANT else letters
