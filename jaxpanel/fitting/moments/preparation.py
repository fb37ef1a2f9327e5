"""From a moment function and a frame's rows to the model that GMM searches."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.data.model import complete_rows
from jaxpanel.data.selection import Selected
from jaxpanel.errors import InputError
from jaxpanel.fitting.moments.accuracy import accurate_instruments
from jaxpanel.fitting.moments.data import MomentData, Reader, suspect_places
from jaxpanel.fitting.moments.dependence import Dependence, dependence_of
from jaxpanel.fitting.moments.model import MomentModel, MomentSample, Options, Structure, moment_model
from jaxpanel.gmm.parameters import Parameters
from jaxpanel.gmm.rows import KEEP_THE_ROWS, as_columns, wrong_shape
from jaxpanel.runtime.specs import name_of
from jaxpanel.runtime.tracing import explained

_HOW_TO_READ = 'A column is read as data["name"], and holds floats: to index with one, add .astype(int).'


class Prepared(NamedTuple):
    """A moment model, and how its rows relate to the user's frame.

    Attributes:
        used: A flag for each row of the frame.
        order: The positions of those rows, by unit and time.
        dropped: The other rows' counts, by reason.
    """

    model: MomentModel
    dependence: Dependence
    used: np.ndarray
    order: np.ndarray
    dropped: dict[str, int]
    instrument_names: list[Sequence[str]]


def prepare(
    moments: Callable[[Any, Any], Any],
    parameters: Parameters,
    reader: Reader,
    instruments: Any,
    selected: Selected,
    options: Options,
) -> Prepared:
    """Return the moment model on the complete rows, in order of unit and time. Call it in the 64-bit scope."""
    rows = reader.evaluator.rows
    start = parameters.starts[0]

    def rows_of_moments(theta: Array, values: Any) -> Array:
        with explained(f"The moment function {name_of(moments)!r}", hint=_HOW_TO_READ):
            return as_columns(moments, moments(parameters.present(theta), values))

    # This also shows the reader which columns the function reads.
    shape = jax.eval_shape(lambda theta: rows_of_moments(theta, reader), start).shape
    if shape[:1] != (len(rows.unit),):
        raise wrong_shape(moments, shape, f"The data have {len(rows.unit):,} rows. {KEEP_THE_ROWS}")
    by_equation = [] if instruments is None else reader.instruments(instruments)
    if options.suspect is not None:
        options = options._replace(suspect=suspect_places(options.suspect, by_equation, shape[1]))

    used, dropped = complete_rows(rows, reader.needed, reader.evaluator.variables, selected.left_out)
    order = np.flatnonzero(used)[np.lexsort((rows.step[used], rows.unit[used]))]
    structure = Structure(rows.unit[order], rows.step[order], tuple(selected.codes))
    clusters = {name: codes[order] for name, codes in selected.codes.items()}
    dependence = dependence_of(options.weight or "robust", options.lags, structure.unit, structure.step, clusters)
    if options.weight == DRISCOLL_KRAAY:
        options = options._replace(lags=dependence.variance.bandwidth)

    used_instruments = [equation._replace(values=equation.values[order]) for equation in by_equation]
    sample = MomentSample(
        values={name: column[order] for name, column in reader.items()},
        instruments=accurate_instruments(used_instruments, shape[1], options, len(start)),
        weights=None if selected.weights is None else selected.weights[order] / selected.weights[order].mean(),
        labels=dependence.labels,
    )
    model = moment_model(
        name_of(moments),
        lambda theta, values: rows_of_moments(theta, MomentData(values)),
        parameters,
        sample,
        options,
        structure,
    )
    is_reordered = (np.diff(order) < 0).any()
    if is_reordered and (reader or by_equation or dependence.labels) and model.holds_rows:
        raise InputError(
            "The moment function holds an array with an entry for each row, but the fit puts the rows in order of "
            "unit and time. Pass that array in columns={'name': array}, and read it as data['name']."
        )
    return Prepared(model, dependence, used, order, dropped, [equation.names for equation in by_equation])
