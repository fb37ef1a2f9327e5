"""What a moment function reads of the user's data: columns, expressions and matrices, and its instruments."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpanel.core.array_types import AnyArray, Scalar, Vector
from jaxpanel.core.results import entry_names
from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.model import Needed
from jaxpanel.data.rows import Rows, column_name
from jaxpanel.errors import InputError, listing, unknown

# A name or an expression; a list of them, which makes a matrix, with 1 for a constant; or the values themselves.
Definition = str | AnyArray | Sequence[str | Scalar | Vector]
# Those that all equations share, or a list by equation.
InstrumentSpec = str | AnyArray | Sequence[int | Definition]


def without_matrices(data: Any) -> tuple[Any, dict[str, Any]]:
    """Split a dict of arrays into a frame of its vectors and a dict of its matrices. Other data stay as they are."""
    if not isinstance(data, Mapping):
        return data, {}
    matrices = {name: value for name, value in data.items() if np.ndim(value) > 1}
    if not matrices:
        return data, {}
    lengths = {name: len(value) for name, value in data.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"Every array needs one row per observation, but {sizes}. Transpose or trim them.")
    vectors = {
        name: np.asarray(value) if np.ndim(value) else value for name, value in data.items() if name not in matrices
    }
    return pd.DataFrame(vectors, pd.RangeIndex(max(lengths.values()))), matrices


class MomentData(dict[str, Any]):
    """data["x"] is a column or a matrix, and data[["x", "z"]] the matrix of those."""

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list | tuple):
            return jnp.column_stack([self[each] for each in name])
        return jnp.asarray(super().__getitem__(name))


class NamedInstruments(NamedTuple):
    """The instruments of one equation, or those that all share: a name for each column, and the values, (n, q)."""

    names: list[str]
    values: np.ndarray


class Reader(MomentData):
    """Evaluates a column when the moment function first asks for it, which shows what that function reads."""

    def __init__(self, rows: Rows, definitions: Mapping[str, Any]) -> None:
        super().__init__()
        self.evaluator = Evaluator(rows)
        self.definitions = definitions
        self.needed: list[Needed] = []

    def __missing__(self, name: str) -> np.ndarray:
        _, values = self._read(name, self.definitions.get(name, f"`{name}`"))
        self[name] = values
        return values

    def instruments(self, spec: Any) -> list[NamedInstruments]:
        """Read an `InstrumentSpec`. Return one entry if all equations share the instruments, or else one for each."""
        is_by_equation = isinstance(spec, list | tuple) and any(not isinstance(each, str | int) for each in spec)
        if isinstance(spec, str) and " + " in spec and column_name(self.evaluator.rows.frame, spec) is None:
            raise InputError(f"List the instruments, as {spec.split(' + ')}. For their sum as one, write [{spec!r}].")
        definitions = spec if is_by_equation else [spec]
        return [self._instruments_of_one(definition) for definition in definitions]

    def _instruments_of_one(self, definition: Any) -> NamedInstruments:
        if isinstance(definition, list | tuple) and not definition:
            raise InputError("The list of instruments is empty. Name some, such as ['1', 'z'].")
        if isinstance(definition, str):
            names, values = self._entry(definition)
        else:
            names, values = self._read("instrument", definition)
        return NamedInstruments(names, values.reshape(len(values), -1))

    def _entry(self, text: Any) -> tuple[list[str], np.ndarray]:
        """Read a name from the definitions or the frame, or else an expression."""
        text = str(text)
        is_column = column_name(self.evaluator.rows.frame, text) is not None
        code = f"`{text}`" if is_column else text
        return self._read(text, self.definitions.get(text, code))

    def _read(self, name: str, definition: Any) -> tuple[list[str], np.ndarray]:
        """Return a name for each column of a `Definition`, and the values."""
        if isinstance(definition, str):
            tree = self.evaluator.parse(definition)
            refusal = f"The model reads {name!r}, which is not one numeric column. Code it as numbers, or as dummies."
            values = self.evaluator.numbers(tree, refusal)
            self.needed.append(Needed(name if definition == f"`{name}`" else definition, tree, values))
            return [name], values
        if isinstance(definition, list | tuple) and definition and all(isinstance(e, str | int) for e in definition):
            # A matrix may be named after one of its columns.
            parts = [self._read(e, f"`{e}`") if e == name else self._entry(e) for e in definition]
            column_names = [each for names, _ in parts for each in names]
            return column_names, np.column_stack([values for _, values in parts])
        return self._array(name, definition)

    def _array(self, name: str, array: Any) -> tuple[list[str], np.ndarray]:
        n = len(self.evaluator.rows.unit)
        try:
            values = np.asarray(array, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an expression, a list of them, or an array of numbers.") from None
        if values.shape[:1] != (n,):
            raise InputError(f"{name} has shape {values.shape}. It needs a row for each of the data's {n:,}.")
        if isinstance(array, pd.DataFrame | pd.Series) and not array.index.equals(self.evaluator.rows.frame.index):
            raise InputError(f"{name} has another index than the data. Align it, or pass its .to_numpy() by position.")
        if isinstance(array, pd.DataFrame):
            names = [str(label) for label in array.columns]
        else:
            names = entry_names(name, values.shape[1:])
        # An array has no expression, so a constant stands for one that takes no lag.
        for label, column in zip(names, values.reshape(n, -1).T, strict=True):
            self.needed.append(Needed(label, ast.Constant(0), column))
        return names, values


def suspect_places(suspect: Any, instruments: list[NamedInstruments], equations: int) -> Any:
    """Return the positions of the suspect moments. An instrument's name stands for its moment in every equation."""
    wanted = [suspect] if np.ndim(suspect) == 0 else list(suspect)
    if not any(isinstance(each, str) for each in wanted):
        return suspect
    # Instruments that all equations share are listed once.
    repeats = equations // max(len(instruments), 1)
    names = [name for equation in instruments * repeats for name in equation.names]
    if not names:
        raise InputError("Without instruments the moments have no names. List the suspect ones by position, from 0.")
    places = []
    for each in wanted:
        matches = [j for j, name in enumerate(names) if each in (j, name) or name.startswith(f"{each}[")]
        if not matches:
            raise unknown("instrument in suspect", each, dict.fromkeys(names))
        places += matches
    return places
