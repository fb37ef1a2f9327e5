"""`Estimate.details`: an estimate's typed fields as one dict, with units last.

Programs may read and write these keys, so they are translated here, and nothing else in the package uses them.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxpanel.errors import InputError

_BY_ROW = ("residuals", "used")
# Each key's field in `UnitEstimates`.
_BY_UNIT = {"unit_coef": "coef", "unit_se": "se", "unit_used": "used", "unit_weight": "weight"}
_MATRICES = (*_BY_ROW, "unit_coef", "unit_se")


class UnitEstimates(NamedTuple):
    """Each unit's own coefficients, for `FitResult.unit_estimates()` and `FitResult.plot()`.

    Attributes:
        coef: (n, k), one column per coefficient of the estimate.
        se: (n, k) standard errors, if known.
        used: (n,), true for the units that have an estimate; by default all.
        weight: (n,), each unit's weight in the average; by default 1.
    """

    coef: Any
    se: Any = None
    used: Any = None
    weight: Any = None


class Details(Mapping[str, Any]):
    """A view of the `typed` fields, and of the `extra` entries that have no field."""

    def __init__(self, typed: Mapping[str, Any], extra: Mapping[str, Any]) -> None:
        self.typed, self.extra = typed, extra

    def __getitem__(self, key: str) -> Any:
        value = self._entries()[key]
        return _flipped(key, value) if key not in self.extra else value

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries())

    def __len__(self) -> int:
        return len(self._entries())

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def _entries(self) -> dict[str, Any]:
        entries = {key: self.typed[key] for key in _BY_ROW}
        entries |= {key: getattr(self.typed["units"], name, None) for key, name in _BY_UNIT.items()}
        entries["stats"] = self.typed["fit_stats"] or None
        return {key: value for key, value in entries.items() if value is not None} | dict(self.extra)


def merge_details(details: Mapping[str, Any], typed: Mapping[str, Any]) -> Details:
    """The typed fields together with what was given as `details`.

    A plain dict overrides them. Another estimate's view, which `dataclasses.replace` passes on, only fills gaps.
    """
    if isinstance(details, Details):
        filled = {name: details.typed[name] if value is None else value for name, value in typed.items()}
        return Details(filled | {"fit_stats": typed["fit_stats"] or details.typed["fit_stats"]}, details.extra)
    extra, merged = dict(details), dict(typed)
    merged |= {key: _flipped(key, extra.pop(key)) for key in _BY_ROW if key in extra}
    merged["fit_stats"] = extra.pop("stats", typed["fit_stats"])
    if "unit_coef" in extra:
        merged["units"] = UnitEstimates(**{name: _flipped(key, extra.pop(key, None)) for key, name in _BY_UNIT.items()})
    if not isinstance(merged["units"], UnitEstimates | None):
        raise InputError(
            "units takes the units' own coefficients as jp.UnitEstimates(coef), with coef of shape (n, k)."
        )
    return Details(merged, extra)


def _flipped(key: str, value: Any) -> Any:
    return value.swapaxes(-1, -2) if key in _MATRICES and getattr(value, "ndim", 0) > 1 else value
