"""Makes a stored cell again from its labels, so that it can be checked though this run's grid lacks it."""

import ast
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpanel.montecarlo.plan.cells import Cell, is_plain, new_cell, text_of
from jaxpanel.montecarlo.plan.grid import check_limits
from jaxpanel.montecarlo.programs.experiment import Traces

# By the name of a setting, and then by the text of a label.
KnownValues = Mapping[str, Mapping[str, Any]]


def known_values(cells: Sequence[Cell]) -> KnownValues:
    values: dict[str, dict[str, Any]] = defaultdict(dict)
    for cell in cells:
        for name, value in cell.settings.items():
            values[name][text_of(cell.labels[name])] = value
    return values


def remade_cell(record: Mapping[str, Any], values: KnownValues, like: Cell, traces: Traces) -> Cell | None:
    """Return the cell that a manifest's `record` describes, with the estimators of `like`; None if it cannot run."""
    experiment = traces.experiment
    try:
        settings = _settings_of(record, values)
        cell = replace(new_cell(settings, like.estimators, record["settings"]), whole=like.whole)
        # Each of these raises if the settings do not suit today's design.
        check_limits(experiment.design, settings)
        experiment.values([settings])
        if experiment.recipe(cell).call is None:
            traces.of(cell)
    except (KeyError, SyntaxError, TypeError, ValueError):
        return None
    if any(settings[name] is None for name in experiment.traced):
        return None
    return cell


def _settings_of(record: Mapping[str, Any], values: KnownValues) -> dict[str, Any]:
    arrays = record.get("arrays", {})
    settings = {}
    for name, label in record["settings"].items():
        if name in arrays:
            entries, dtype = arrays[name]
            settings[name] = np.array(entries, dtype)
        else:
            settings[name] = _value_of(label, values[name])
    return settings


def _value_of(label: Any, by_label: Mapping[str, Any]) -> Any:
    """Return the value that a stored label stands for, given this run's values of its setting. Raise if none does."""
    if text_of(label) in by_label:
        return by_label[text_of(label)]
    if not isinstance(label, str) or all(map(is_plain, by_label.values())):
        return label
    # The setting holds objects, and this is the print of one, such as "(1, 2)".
    return ast.literal_eval(label)
