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
    """A dict of arrays, as a frame of its vectors, and its matrices. Other data stay as they are."""
    if not isinstance(data, Mapping) or not (matrices := {k: v for k, v in data.items() if np.ndim(v) > 1}):
        return data, {}
    if len(set((lengths := {name: len(value) for name, value in data.items() if np.ndim(value)}).values())) > 1:
        sizes = listing(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"Every array needs one row per observation, but {sizes}. Transpose or trim them.")
    vectors = {
        name: np.asarray(value) if np.ndim(value) else value for name, value in data.items() if name not in matrices
    }
    return pd.DataFrame(vectors, pd.RangeIndex(max(lengths.values()))), matrices


class Table(dict[str, Any]):
    """data["x"] is a column or a matrix, and data[["x", "z"]] the matrix of those."""

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list | tuple):
            return jnp.column_stack([self[each] for each in name])
        return jnp.asarray(super().__getitem__(name))


class Instruments(NamedTuple):
    """One equation's, or those that all share."""

    names: list[str]
    values: np.ndarray


class Reader(Table):
    """Evaluates a column when the moment function first asks for it, which shows what that function reads."""

    def __init__(self, rows: Rows, definitions: Mapping[str, Any]) -> None:
        super().__init__()
        self.evaluator, self.definitions = Evaluator(rows), definitions
        self.needed: list[Needed] = []

    def __missing__(self, name: str) -> np.ndarray:
        self[name] = values = self._read(name, self.definitions.get(name, f"`{name}`"))[1]
        return values

    def instruments(self, given: Any) -> list[Instruments]:
        """From a name or an expression, a list of them, or an array; or from a list of lists or arrays, by equation."""
        nested = isinstance(given, list | tuple) and any(not isinstance(each, str | int) for each in given)
        if isinstance(given, str) and " + " in given and column_name(self.evaluator.rows.frame, given) is None:
            raise InputError(f"List the instruments, as {given.split(' + ')}. For their sum as one, write [{given!r}].")
        found = []
        for own in given if nested else [given]:
            if isinstance(own, list | tuple) and not own:
                raise InputError("The list of instruments is empty. Name some, such as ['1', 'z'].")
            names, values = self._entry(own) if isinstance(own, str) else self._read("instrument", own)
            found.append(Instruments(names, values.reshape(len(values), -1)))
        return found

    def _entry(self, text: Any) -> tuple[list[str], np.ndarray]:
        """A name from the definitions or the frame, or else an expression."""
        text = str(text)
        plain = column_name(self.evaluator.rows.frame, text) is not None
        return self._read(text, self.definitions.get(text, f"`{text}`" if plain else text))

    def _read(self, name: str, definition: Any) -> tuple[list[str], np.ndarray]:
        """The values, with a name for each of their columns."""
        if isinstance(definition, str):
            tree = self.evaluator.parse(definition)
            refusal = f"The model reads {name!r}, which is not one numeric column. Code it as numbers, or as dummies."
            values = self.evaluator.numbers(tree, refusal)
            self.needed.append(Needed(name if definition == f"`{name}`" else definition, tree, values))
            return [name], values
        if isinstance(definition, list | tuple) and definition and all(isinstance(e, str | int) for e in definition):
            # A matrix may be named after one of its columns.
            parts = [self._read(e, f"`{e}`") if e == name else self._entry(e) for e in definition]
            return [each for names, _ in parts for each in names], np.column_stack([values for _, values in parts])
        return self._array(name, definition)

    def _array(self, name: str, given: Any) -> tuple[list[str], np.ndarray]:
        n = len(self.evaluator.rows.unit)
        try:
            values = np.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an expression, a list of them, or an array of numbers.") from None
        if values.shape[:1] != (n,):
            raise InputError(f"{name} has shape {values.shape}. It needs a row for each of the data's {n:,}.")
        if isinstance(given, pd.DataFrame | pd.Series) and not given.index.equals(self.evaluator.rows.frame.index):
            raise InputError(f"{name} has another index than the data. Align it, or pass its .to_numpy() by position.")
        names = (
            list(map(str, given.columns)) if isinstance(given, pd.DataFrame) else entry_names(name, values.shape[1:])
        )
        self.needed += [
            Needed(*column)
            for column in zip(names, [ast.Constant(0)] * len(names), values.reshape(n, -1).T, strict=True)
        ]
        return names, values


def suspect_places(given: Any, instruments: list[Instruments], equations: int) -> Any:
    """Positions among the moments. An instrument's name stands for its moment in each equation that has it."""
    wanted = [given] if np.ndim(given) == 0 else list(given)
    if not any(isinstance(each, str) for each in wanted):
        return given
    names = [name for own in instruments * (equations // max(len(instruments), 1)) for name in own.names]
    if not names:
        raise InputError("Without instruments the moments have no names. List the suspect ones by position, from 0.")
    places = []
    for each in wanted:
        own = [j for j, name in enumerate(names) if each in (j, name) or name.startswith(f"{each}[")]
        if not own:
            raise unknown("instrument in suspect", each, dict.fromkeys(names))
        places += own
    return places
