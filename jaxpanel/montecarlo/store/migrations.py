"""Brings a manifest of an older format up to date, in memory. Chunk files are read as they are."""

import hashlib
import re
from collections import Counter
from typing import Any

from jaxpanel.montecarlo.plan.cells import labels_key, numbered, without_place

Manifest = dict[str, Any]


def from_format_1(manifest: Manifest) -> Manifest:
    """Format 1 hashed source text, so its cells have no identity, and resume only after a recomputation."""
    # Its hash of a built-in design was that of the function's name.
    name = manifest["design"].replace("-", "_")
    built_in = manifest["design_hash"] == hashlib.sha256(f"{name}/0\0".encode()).hexdigest()[:20]
    cells = {}
    seen: Counter[Any] = Counter()
    for key, cell in manifest["cells"].items():
        labels = {
            name: without_place(label) if isinstance(label, str) else label for name, label in cell["settings"].items()
        }
        seen[labels_key(labels)] += 1
        # A paper's tables meet the same settings with other estimators. Elsewhere, twins are values that print alike.
        if not built_in and (number := seen[labels_key(labels)]) > 1:
            column = _likeliest_object(labels, manifest["columns"])
            labels[column] = numbered(labels[column], number)
        cells[key] = {"settings": labels, "reps": cell["reps"], "program": None}
    kept = {key: value for key, value in manifest.items() if key != "design_hash"}
    return kept | {"format_version": 2, "built_in": built_in, "estimators": list(kept["estimators"]), "cells": cells}


def _likeliest_object(labels: dict[str, Any], columns: list[str]) -> str:
    """The setting whose label looks most like the print of a function or an array."""
    texts = [name for name in (*columns, *labels) if isinstance(labels.get(name), str)] or list(labels)
    return max(texts, key=lambda name: bool(re.search(r"[<(\[]", str(labels[name]))))
