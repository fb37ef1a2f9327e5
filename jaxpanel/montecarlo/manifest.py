"""The record of what a study's folder holds, and the check that a run may add to it."""

import json
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import jaxpanel
from jaxpanel.errors import InputError, listing
from jaxpanel.montecarlo.fingerprint import fingerprint
from jaxpanel.montecarlo.grid import Cell, declared_type, shown
from jaxpanel.montecarlo.runner import Experiment
from jaxpanel.montecarlo.specs import name_of, parameters_of
from jaxpanel.random import STREAM_VERSION

FORMAT_VERSION = 1
# The underscore makes Parquet readers pass over the file.
FILE_NAME = "_manifest.json"
_MUST_MATCH = {
    "stream_version": "version of the random stream",
    "design": "design",
    "seed": "seed",
    "sampler": "sampler",
    "dtype": "dtype",
}

Manifest = dict[str, Any]


def describe_run(experiment: Experiment, columns: Sequence[str], cells: Sequence[Cell]) -> Manifest:
    estimators = {estimator.label: estimator for cell in cells for estimator in cell.estimators}
    parameters = parameters_of(experiment.design)
    return {
        "format_version": FORMAT_VERSION,
        "stream_version": STREAM_VERSION,
        "design": name_of(experiment.design),
        "design_hash": fingerprint(experiment.design),
        "estimators": {label: fingerprint([e.function, e.options]) for label, e in estimators.items()},
        "seed": int(experiment.seed),
        "sampler": experiment.sampler,
        "dtype": experiment.dtype,
        "columns": list(columns),
        "traced": list(experiment.traced),
        "types": {
            name: _column_type(declared_type(parameters.get(name)), [cell.settings[name] for cell in cells])
            for name in cells[0].settings
        },
        "versions": [
            {
                "jaxpanel": jaxpanel.__version__,
                **{name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "pyarrow")},
                "platform": jax.default_backend(),
            }
        ],
        "cells": {
            cell.id: {"settings": {name: shown(value) for name, value in cell.settings.items()}, "reps": 0}
            for cell in cells
        },
    }


def read_manifest(folder: Path) -> Manifest:
    try:
        manifest = json.loads((folder / FILE_NAME).read_text(encoding="utf-8"))
        version = manifest["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot read {folder / FILE_NAME} ({error}). Restore it from a copy; "
            "the results themselves still open with pandas.read_parquet."
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this jaxpanel reads version {FORMAT_VERSION}. "
            "Upgrade jaxpanel."
        )
    return manifest


def merged(stored: Manifest, new: Manifest, folder: Path, any_estimators: bool) -> Manifest:
    """The stored manifest extended by a new run's cells, or an error that names how the two differ."""
    differences = [
        f"its {words} is {stored[key]}, not {new[key]}" for key, words in _MUST_MATCH.items() if stored[key] != new[key]
    ]
    if stored["design"] == new["design"] and stored["design_hash"] != new["design_hash"]:
        differences.append(f"the code of the design {new['design']!r}, or a value that it reads, has changed")
    if not any_estimators and stored["estimators"].keys() != new["estimators"].keys():
        differences.append(f"its estimators are {listing(stored['estimators'])}, not {listing(new['estimators'])}")
    differences += [
        f"the code or the options of the estimator {label!r} have changed"
        for label, code in new["estimators"].items()
        if stored["estimators"].get(label, code) != code
    ]
    if not differences:
        differences = [
            f"its setting {name} holds {stored['types'][name]} values, not {kind}"
            for name, kind in new["types"].items()
            if stored["types"].get(name, kind) not in (kind, "str")
        ]
    if differences:
        raise InputError(
            f"{folder} holds another study: {'; '.join(differences)}. Use a new folder, or run it as before."
        )
    return {
        **stored,
        "estimators": stored["estimators"] | new["estimators"],
        "columns": list(dict.fromkeys(stored["columns"] + new["columns"])),
        "types": new["types"] | stored["types"],
        "versions": stored["versions"] + [v for v in new["versions"] if v not in stored["versions"]],
        "cells": stored["cells"] | {key: cell for key, cell in new["cells"].items() if key not in stored["cells"]},
    }


def _column_type(declared: type | None, values: Sequence[Any]) -> str:
    """One type per setting for all files, so that a reader can stack them."""
    kinds = {type(value) for value in values if value is not None}
    if kinds == {bool}:
        return "bool"
    if kinds and kinds <= {int, float}:
        return "int" if declared is int and kinds == {int} else "float"
    return "str"


def wanted_reps(manifest: Manifest, reps: Mapping[str, int]) -> Manifest:
    """The manifest with these cells' numbers of replications raised to `reps`."""
    cells = {key: {**cell, "reps": max(cell["reps"], reps.get(key, 0))} for key, cell in manifest["cells"].items()}
    return {**manifest, "cells": cells}
