"""The record of what a study's folder holds, and of the programs that made it."""

import functools
import json
import platform
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy
import pyarrow
import scipy

import jaxpanel
from jaxpanel.core.declaration import parameters_of
from jaxpanel.errors import InputError
from jaxpanel.montecarlo.plan.cells import Cell
from jaxpanel.montecarlo.plan.grid import declared_type
from jaxpanel.montecarlo.programs.experiment import Experiment
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.montecarlo.store import migrations
from jaxpanel.montecarlo.store.migrations import Manifest
from jaxpanel.random import STREAM_VERSION
from jaxpanel.runtime.identity import Identity
from jaxpanel.runtime.specs import is_built_in, name_of
from jaxpanel.runtime.versions import build

FORMAT_VERSION = 2
# The underscore makes Parquet readers pass over the file.
FILE_NAME = "_manifest.json"
_KEPT_ARRAY_SIZE = 1000
# The fields that decide a study's draws, each with the words that a message has for it.
DRAW_FIELDS = {"stream_version": "version of the random stream", "seed": "seed", "sampler": "sampler", "dtype": "dtype"}


def describe_run(experiment: Experiment, columns: Sequence[str], cells: Sequence[Cell]) -> Manifest:
    """A manifest for this run, as yet without its cells."""
    parameters = parameters_of(experiment.design)
    return {
        "format_version": FORMAT_VERSION,
        "stream_version": STREAM_VERSION,
        "design": name_of(experiment.design),
        "built_in": is_built_in(experiment.design),
        "estimators": list(dict.fromkeys(estimator.label for cell in cells for estimator in cell.estimators)),
        "seed": int(experiment.seed),
        "sampler": experiment.sampler,
        "dtype": experiment.dtype,
        "columns": list(columns),
        "traced": list(experiment.traced),
        "types": {
            name: _column_type(declared_type(parameters.get(name)), [cell.labels[name] for cell in cells])
            for name in cells[0].settings
        },
        "versions": [versions()],
        "cells": {},
    }


def describe_cell(cell: Cell) -> dict[str, Any]:
    """Small arrays are kept whole, so that a later run can check this cell without having it in its grid."""
    record: dict[str, Any] = {"settings": dict(cell.labels), "reps": 0, "program": None}
    arrays = {name: [value.tolist(), value.dtype.name] for name, value in cell.settings.items() if _can_keep(value)}
    if arrays:
        record["arrays"] = arrays
    return record


def _can_keep(value: object) -> bool:
    """Whether this is a small array that JSON can hold."""
    if type(value) is not numpy.ndarray or value.dtype.kind not in "biuf":
        return False
    return 0 < value.size <= _KEPT_ARRAY_SIZE and bool(numpy.isfinite(value).all())


def versions() -> dict[str, str]:
    """All but the user's own code that can change a trace: libraries, and the processor that computes constants."""
    return {
        **{library.__name__: library.__version__ for library in (jaxpanel, jax, jaxlib, numpy, scipy, pyarrow)},
        "jaxpanel_build": build(),
        "platform": jax.default_backend(),
        "processor": _processor(),
    }


def identities_of(design: Identity, estimators: Mapping[str, Identity]) -> dict[str, Any]:
    """None stands for an identity that is not complete."""

    def digest(identity: Identity) -> str | None:
        return identity.digest if identity.complete else None

    return {"design": digest(design), "estimators": {label: digest(identity) for label, identity in estimators.items()}}


def describe_program(manifest: Manifest, replication: Replication) -> dict[str, Any]:
    return program_of(replication) | {"versions": manifest["versions"].index(versions())}


def program_of(replication: Replication) -> dict[str, Any]:
    """The identities; and where they are built in, the call of the whole and of each estimator."""
    recipe = replication.recipe
    calls = {estimator.label: estimator.call for estimator in recipe.estimators}
    identities = identities_of(replication.design, replication.estimators)
    return identities | {"traced": list(recipe.traced), "call": recipe.call, "calls": calls}


def made_here(manifest: Manifest, program: Mapping[str, Any]) -> bool:
    """Whether the same code would trace here as it did for this stored program."""
    return manifest["versions"][program["versions"]] == versions()


def read_manifest(folder: Path) -> Manifest:
    try:
        manifest = json.loads((folder / FILE_NAME).read_text(encoding="utf-8"))
        if manifest["format_version"] == 1:
            manifest = migrations.from_format_1(manifest)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot read {folder / FILE_NAME} ({error}). Restore it from a copy; "
            "the results themselves still open with pandas.read_parquet."
        ) from error
    if manifest["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {manifest['format_version']}, and this jaxpanel reads versions up to "
            f"{FORMAT_VERSION}. Upgrade jaxpanel."
        )
    return manifest


def as_text(manifest: Manifest) -> str:
    """JSON with a line per cell. Python's own indenting is too slow for a paper's thousands of cells."""
    head = [f" {json.dumps(key)}: {json.dumps(value)}," for key, value in manifest.items() if key != "cells"]
    cells = ",\n".join(f"  {json.dumps(key)}: {json.dumps(cell)}" for key, cell in manifest["cells"].items())
    return "\n".join(["{", *head, ' "cells": {', cells, " }", "}\n"])


def merged(stored: Manifest, new: Manifest, folder: Path) -> Manifest:
    """The stored manifest, ready for a new run, or an error that names how the two differ. Code is checked by cell."""
    differences = [
        f"its {words} is {stored[key]}, not {new[key]}" for key, words in DRAW_FIELDS.items() if stored[key] != new[key]
    ]
    # A function of the user's may be renamed, and is known by its trace.
    if stored["design"] != new["design"] and (stored["built_in"] or new["built_in"]):
        differences.append(f"its design is {stored['design']}, not {new['design']}")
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
        "built_in": stored["built_in"] and new["built_in"],
        "estimators": list(dict.fromkeys(stored["estimators"] + new["estimators"])),
        "columns": list(dict.fromkeys(stored["columns"] + new["columns"])),
        "types": new["types"] | stored["types"],
        "versions": stored["versions"] + [v for v in new["versions"] if v not in stored["versions"]],
    }


def _column_type(declared: type | None, values: Sequence[Any]) -> str:
    """One type per setting for all files, so that a reader can stack them."""
    kinds = {type(value) for value in values if value is not None}
    if kinds == {bool}:
        return "bool"
    if kinds and kinds <= {int, float}:
        return "int" if declared is int and kinds == {int} else "float"
    return "str"


@functools.cache
def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()
