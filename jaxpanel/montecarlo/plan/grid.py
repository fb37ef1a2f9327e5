"""A design's settings, and the cells of a grid: which are traced, which static, and whether they are valid."""

import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpanel.core.declaration import option_names, parameters_of, takes_any_keyword
from jaxpanel.errors import InputError, listing, unknown
from jaxpanel.montecarlo.plan.cells import describe
from jaxpanel.runtime.calls.host import is_host
from jaxpanel.runtime.specs import name_of

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None

RESERVED = ("rep", "estimator", "parameter", "estimate", "se", "truth", "failed", "statistic", "value", "mcse")


@dataclass(frozen=True)
class Settings:
    """The grid's columns, each cell's full settings, and the names of those that are traced."""

    columns: tuple[str, ...]
    cells: list[dict[str, Any]]
    traced: tuple[str, ...]


def declared_type(parameter: inspect.Parameter | None) -> type | None:
    """float, int, bool or str, if the annotation or else the default says so."""
    if parameter is None:
        return None
    kinds = (bool, int, float, str)
    annotated = next((kind for kind in kinds if parameter.annotation in (kind, kind.__name__)), None)
    return annotated or next((kind for kind in kinds if type(parameter.default) is kind), None)


def expand(design: Callable[..., Any], grid: Grid, static: str | Iterable[str] = ()) -> Settings:
    """Return the grid's cells with every setting of the design, checked and of its proper type."""
    given = _given_cells(grid)
    columns = tuple(dict.fromkeys(name for cell in given for name in cell))
    static = (static,) if isinstance(static, str) else tuple(static)
    _check_names(design, columns, static)

    parameters = parameters_of(design)
    defaults = {name: parameters[name].default for name in option_names(design)}
    cells = [{**defaults, **cell} for cell in given]
    traced = []
    for name in dict.fromkeys((*defaults, *columns)):
        values = [cell.get(name, inspect.Parameter.empty) for cell in cells]
        if any(value is inspect.Parameter.empty for value in values):
            raise InputError(f"The design needs the setting {name}, which has no default. Add it to the grid.")
        kind = _type_of_setting(parameters.get(name), values)
        for cell in cells:
            cell[name] = _coerce(name, cell[name], kind)
        can_be_traced = kind is float or name in getattr(design, "also_traced", ())
        always_given = all(value is not None for value in values)
        if can_be_traced and always_given and name not in static and not is_host(design):
            traced.append(name)
    for cell in cells:
        check_limits(design, cell)
    return Settings(columns, cells, tuple(traced))


def _check_names(design: Callable[..., Any], columns: Sequence[str], static: Sequence[str]) -> None:
    if not parameters_of(design):
        raise InputError("A design takes a key first: def design(key, *, n, T, ...).")
    names = option_names(design)
    for name in (*columns, *static):
        if name not in names and not takes_any_keyword(design):
            raise unknown(f"{name_of(design)} setting", name, names)
    clashes = set(RESERVED) & {*columns, *names}
    if clashes:
        raise InputError(f"A setting cannot be called {listing(clashes)}: results use that name. Rename it.")


def _type_of_setting(parameter: inspect.Parameter | None, values: Sequence[object]) -> type | None:
    """Return the declared type, unless that is unknown or a guess, and the grid has floats."""
    kind = declared_type(parameter)
    if parameter is not None and kind is int:
        # A default such as rho=0 does not make rho a whole number.
        is_open = parameter.annotation is inspect.Parameter.empty and parameter.name not in ("n", "T")
    else:
        is_open = kind is None
    has_floats = all(map(_is_number, values)) and any(isinstance(value, float) for value in values)
    return float if is_open and has_floats else kind


def stat_column(name: str, settings: Mapping[str, Any]) -> str:
    """The column for a diagnostic, clear of the settings and the standard columns."""
    return f"stat_{name}" if name in settings or name in RESERVED else name


def _given_cells(grid: Grid) -> list[dict[str, Any]]:
    if grid is None:
        return [{}]
    if isinstance(grid, Mapping):
        axes = [_as_list(values) for values in grid.values()]
        cells: Any = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    else:
        cells = list(grid)
    if not cells or not all(isinstance(cell, Mapping) for cell in cells):
        raise InputError("grid is a dict of non-empty lists, such as {'n': [100, 500]}, or a list of cells as dicts.")
    return [{name: _plain(value) for name, value in cell.items()} for cell in cells]


def _as_list(values: Any) -> list[Any]:
    """One value stands for a list of it."""
    if np.iterable(values) and not isinstance(values, str | Mapping):
        return list(values)
    return [values]


def _plain(value: Any) -> Any:
    """Return one of NumPy's or JAX's scalars as Python's."""
    return value.item() if getattr(value, "shape", None) == () else value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _coerce(name: str, value: Any, kind: type | None) -> Any:
    if value is None or kind is None or kind is str:
        return value
    if kind is bool and value in (True, False):
        return bool(value)
    if kind is not bool and _is_number(value) and math.isfinite(value) and kind(value) == value:
        return kind(value)
    wanted = {bool: "true or false", int: "a whole number", float: "a finite number"}[kind]
    raise InputError(f"The setting {name} must be {wanted}, not {value!r}.")


def check_limits(design: Callable[..., Any], cell: Mapping[str, Any]) -> None:
    """Refuse a cell that breaks a limit that the design declares, each as a sentence and a function of settings."""
    function = getattr(design, "func", design)  # that of a partial
    for sentence, holds in getattr(function, "limits", ()):
        names = holds.__code__.co_varnames[: holds.__code__.co_argcount]
        if not holds(*(cell[name] for name in names)):
            raise InputError(f"{sentence}, but a cell has {describe(cell, names)}. Change that setting.")
