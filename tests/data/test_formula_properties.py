"""Random formulas beside a plain pandas evaluation, and random calendars beside consecutive integers."""

import operator
import random

import numpy as np
import pandas as pd
import pytest

from jaxpanel.data.model import build_model
from jaxpanel.data.rows import read_rows
from jaxpanel.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning", "ignore::RuntimeWarning")

WHOLE = ["int8", "uint8", "int16", "int32", "uint64", "Int8", "UInt16", "Int64", "int8[pyarrow]"]
REAL = ["float16", "float32", "float64", "Float32", "Float64", "float[pyarrow]"]
TRUTH = ["bool", "boolean", "bool[pyarrow]"]


def random_frame(seed):
    """Shuffled rows with gaps, and a column of each type, with missing values if it can hold any."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(range(25), 9), "t": np.tile(range(9), 25)}).sample(
        frac=0.9, random_state=seed
    )
    for j, kind in enumerate(WHOLE + REAL + TRUTH):
        drawn = rng.integers(1, 127, len(frame)) if kind in WHOLE else rng.uniform(0.5, 200, len(frame))
        values = pd.Series(drawn > 90 if kind in TRUTH else drawn, frame.index).astype(kind)
        can_lack = not isinstance(values.dtype, np.dtype) or values.dtype.kind == "f"
        frame[f"{'p' if kind in TRUTH else 'v'}{j}"] = (
            values.mask(rng.random(len(frame)) < 0.03) if can_lack else values
        )
    return frame


class Grammar:
    """Each method gives an expression's text, and its values as floats."""

    def __init__(self, frame, seed):
        self.frame, self.choose = frame, random.Random(seed).choice

    def column(self, letter):
        name = self.choose([name for name in self.frame if name[0] == letter])
        return name, pd.Series([np.nan if pd.isna(v) else float(v) for v in self.frame[name]], self.frame.index)

    def shifted(self, values, lag):
        by_date = values.set_axis(pd.MultiIndex.from_frame(self.frame[["id", "t"]]))
        wanted = pd.MultiIndex.from_arrays([self.frame["id"], self.frame["t"] - lag])
        return by_date.reindex(wanted).set_axis(values.index)

    def number(self, depth):
        if not depth:
            return self.column("v")
        (a, x), (b, y), (p, flag), k = (
            self.number(depth - 1),
            self.number(0),
            self.truth(depth - 1),
            self.choose([1, 2]),
        )
        forms = [
            (f"({a} + {b})", x + y),
            (f"({a} - {b})", x - y),
            (f"({a} * {b})", x * y),
            (f"({a} / {b})", x / y),
            (f"({a} // 7 + {b} % 5)", x // 7 + y % 5),
            (f"(-{a}**2)", -(x**2)),
            (f"({b} + 2 * {a}^2)", y + 2 * x**2),
            (f"({b}**0 + {a})", x + y * 0 + 1),
            (f"({p} + {p} * {a})", flag + flag * x),
            (f"{self.choose(['log', 'ln', 'np.log'])}({a})", np.log(x)),
            (f"sqrt(abs({a}))", np.sqrt(x.abs())),
            (f"exp({p})", np.exp(flag)),
            (f"np.maximum({a}, {b})", np.maximum(x, y)),
            (f"ifelse({p}, {a}, {b})", x.where(flag == 1, y).where(flag.notna())),
            (f"{a}.fillna(0)", x.fillna(0)),
            (f"center({a})", x - x.mean()),
            (f"scale({a})", (x - x.mean()) / x.std()),
            (f"({a} - np.median({b}))", x - y.median()),
            (f"lag({a}, {k})", self.shifted(x, k)),
            (f"lead({a})", self.shifted(x, -1)),
            (f"diff({a}, {k})", x - self.shifted(x, k)),
        ]
        return self.choose(forms)

    def truth(self, depth):
        if not depth:
            return self.column("p")
        (p, u), (q, w), (a, x), (b, y) = self.truth(depth - 1), self.truth(0), self.number(depth - 1), self.number(0)

        def both(operation, left, right):
            return operation(left, right).astype(float).where(left.notna() & right.notna())

        forms = [
            (f"({a} < {b})", both(operator.lt, x, y)),
            (f"({a} != {b})", both(operator.ne, x, y)),
            (f"({a} >= 60.1 & {q})", both(lambda x, w: (x >= 60.1) & (w == 1), x, w)),
            (f"({p} & {q})", u * w),
            (f"({p} | {q})", both(lambda u, w: u + w > 0, u, w)),
            (f"({p} ^ {q})", both(operator.ne, u, w)),
            (f"(~{p})", 1 - u),
            (f"lag({p})", self.shifted(u, 1)),
        ]
        return self.choose(forms)

    def any(self):
        return self.choose([self.number, self.number, self.truth])(self.choose([0, 1, 2, 3]))


@pytest.mark.parametrize("seed", range(8))
def test_a_random_formula_gives_the_columns_of_plain_pandas(seed):
    frame = random_frame(seed)
    grammar, rows, compared = Grammar(frame, seed), read_rows(frame, "id", "t"), 0
    for _ in range(25):
        (left, y), (a, first), (b, second), (c, third) = (grammar.any() for _ in range(4))
        formula = f"{left} ~ I({a}) + I(0 + {b}):I(1 * {c}) + lag({a}, 1:2)"
        expected = [y, first, grammar.shifted(first, 1), grammar.shifted(first, 2), second * third]
        complete = pd.concat(expected, axis=1).notna().all(axis=1)
        if np.isinf([y, first, second, third]).any() or not complete.any():
            with pytest.raises(InputError, match="is infinite|No row has every term"):
                build_model(formula, rows, [])
            continue
        model, compared = build_model(formula, rows, []), compared + 1
        np.testing.assert_allclose([model.y, *model.regressors.values()], expected, 1e-9, 1e-9, err_msg=formula)
        assert list(model.complete) == list(complete) and sum(model.dropped.values()) == (~complete).sum()
    assert compared > 15


def roman(part):
    return ["I", "II", "III", "IV"][part - 1]


def first_day(year, part, per_year):
    return pd.Timestamp(year, 1 + (part - 1) * 12 // per_year, 1)


def last_day(year, part, per_year):
    return pd.Timestamp(year, part * 12 // per_year, 1) + pd.offsets.MonthEnd()


TEXTS = {
    1: ["{y}", "FY{y}", "{y}/{next:02}", "{y}-{next:02}", "{y}{next:02}", "y{y}"],
    2: ["H{p} {y}", "{y}H{p}", "{p}H{y}", "{y}-S{p}", "{p}H{yy:02}", "{y}.{p}", "{y}{p}"],
    4: ["{y}Q{p}", "{p}Q{y}", "Q{p} {y}", "{y}-q{p}", "{p}Q{yy:02}", "Q{p}-{yy:02}", "{y}:{p}", "Q{p} FY{y}", "{y}{p}"],
    12: ["{y}m{p}", "{y}M{p:02}", "M{p} {y}", "{p}/{y}", "{y}-{p:02}", "{y}{p:02}", "{y}.{p}", "{y}.{p:02}", "{y}{p}"],
}
NUMBERS = {
    1: [lambda y, p: y, lambda y, p: np.float32(y)],
    2: [lambda y, p: y + (p - 1) / 2, lambda y, p: 10 * y + p],
    4: [
        lambda y, p: 10 * y + p,
        lambda y, p: y + p / 10,
        lambda y, p: np.float32(y + p / 10),
        lambda y, p: y + (p - 1) / 4,
        lambda y, p: 100 * y + p,
        lambda y, p: f"{y}:{roman(p)}",
        lambda y, p: pd.Period(year=y, quarter=p, freq="Q"),
    ],
    12: [
        lambda y, p: 100 * y + p,
        lambda y, p: y + p / 100,
        lambda y, p: round(y + (p - 1) / 12, 3),
        lambda y, p: f"{y} {first_day(y, p, 12):%b}",
        lambda y, p: pd.Period(year=y, month=p, freq="M"),
    ],
}
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d", "%b %Y"]
NAMES = {1: "year", 2: "half", 4: "quarter", 12: "month"}


def spellings(per_year):
    def text(form):
        return lambda y, p: form.format(y=y, p=p, yy=y % 100, next=(y + 1) % 100)

    def date(form):
        return lambda y, p: last_day(y, p, per_year).strftime(form)

    timestamps = [lambda y, p: first_day(y, p, per_year), lambda y, p: last_day(y, p, per_year).date()]
    return [*map(text, TEXTS[per_year]), *NUMBERS[per_year], *map(date, DATES), *timestamps]


def same_lags(frame, labels, **options):
    rows, twin = read_rows(frame.assign(t=labels), "id", "t", **options), read_rows(frame, "id", "t")
    return all((rows.earlier(lag) == twin.earlier(lag)).all() for lag in (1, 3, -2))


def random_steps(rng, count):
    """One period is missing for everybody, and others for some."""
    steps = np.delete(np.arange(count), rng.integers(2, count - 2))
    frame = pd.DataFrame({"id": np.repeat(range(12), len(steps)), "t": np.tile(steps, 12)})
    return frame.sample(frac=0.85, random_state=rng)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("per_year", NAMES)
def test_every_spelling_of_a_calendar_gives_the_lags_of_consecutive_integers(per_year, seed):
    rng = np.random.default_rng([per_year, seed])
    frame, start = random_steps(rng, 30), rng.integers(1990 * per_year, 2003 * per_year)
    for spell in spellings(per_year):
        labels = [spell(int(period // per_year), int(period % per_year + 1)) for period in start + frame["t"]]
        assert same_lags(frame, labels), labels[0]
        assert same_lags(frame, labels, frequency=NAMES[per_year]), labels[0]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("months", [12, 3])
def test_fiscal_periods_that_end_on_different_dates(months, seed):
    rng = np.random.default_rng(seed)
    frame, closing = random_steps(rng, 15), rng.choice([12, 12, 9, 6, 3, 10], 12)
    ends = [pd.Timestamp(1995, closing[i], 28) + pd.DateOffset(months=months * t) for i, t in frame.to_numpy()]
    # Half of the firms close on the nearest Saturday, which may fall in the next month or year.
    ends = [
        end + pd.Timedelta(days=(5 - end.day_of_week) % 7 * (i % 2)) for i, end in zip(frame["id"], ends, strict=True)
    ]
    assert same_lags(frame, ends)
