"""Terms as columns. Each is computed only when it is read, so that a model can be sized, and refused, first."""

import ast
import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.formula.bases import Base, base_of, contrasts_of, is_ordered, level_name, with_base_as_a_level
from jaxpanel.data.formula.evaluation import Evaluator, explained
from jaxpanel.data.formula.expressions import Variable
from jaxpanel.data.formula.lineage import Lineage, lineage_of
from jaxpanel.data.formula.terms import MOST_COLUMNS, Factor, Term
from jaxpanel.data.formula.text import as_written
from jaxpanel.data.formula.variables import Category, MultiColumn, category, floats, is_logical, is_numeric
from jaxpanel.data.rows import column
from jaxpanel.errors import InputError, counted

MOST_ENTRIES = 3 * 10**8
MOST_LEVELS = 2000


class Part(NamedTuple):
    """A factor's share in one column.

    Attributes:
        values: By row; or with `codes`, by level.
        codes: Each row's level.
        is_base: Whether this is the dummy of a chosen base.
    """

    values: np.ndarray
    codes: np.ndarray | None = None
    is_base: bool = False

    def by_row(self) -> np.ndarray:
        return self.values if self.codes is None else self.values[self.codes]


class Evaluated(NamedTuple):
    """A factor's syntax tree, and its values by row: floats, a `MultiColumn` or a `Category`, maybe `ordered`."""

    tree: ast.expr
    values: Any
    ordered: bool = False

    def arrays(self) -> list[np.ndarray]:
        """Return arrays that are finite exactly where the factor has a value."""
        if isinstance(self.values, Category):
            return [np.where(self.values.codes < 0, np.nan, 0)]
        return list(self.values.columns.values()) if isinstance(self.values, MultiColumn) else [self.values]


@dataclass(frozen=True)
class Column:
    """Where one column of a model comes from.

    Attributes:
        factors: The syntax trees of its term's factors.
        parts: What is multiplied to give its values.
        dummy: Whether a category is among its factors.
        whole: Whether it is its term's only column, the product of the factors.
        levels: For each factor that has several columns, its syntax tree and its part of the name, such as "[T.2]".
        with_stated_base: The factors whose base the formula states.
        place: Its position in the formula's order.
    """

    term: Term
    factors: tuple[ast.expr, ...]
    parts: tuple[Part, ...]
    dummy: bool
    whole: bool
    levels: tuple[tuple[ast.expr, str], ...] = ()
    with_stated_base: tuple[ast.expr, ...] = ()
    place: int = 0

    @property
    def factors_at_base(self) -> int:
        """How many of its factors are at a chosen base. Only a category that is coded in full has such a column."""
        return sum(part.is_base for part in self.parts)

    @property
    def optional(self) -> bool:
        """Whether it may be left out if it is redundant."""
        return self.dummy or not self.term.typed

    @functools.cached_property
    def lineage(self) -> Lineage:
        return lineage_of(list(self.factors))

    @property
    def key(self) -> Hashable:
        """Equal for spellings of one column, such as x:z and z:x, lag(x) and lag(x, 1), or g[T.a] and C(g)[T.a]."""
        levels = frozenset((_key_of([tree]), level) for tree, level in self.levels)
        return _key_of(self.factors), levels


def _key_of(factors: Sequence[ast.expr]) -> tuple[str, int]:
    lineage = lineage_of([_without_plain_c(tree) for tree in factors])
    return lineage.key, lineage.lag


def _without_plain_c(tree: ast.expr) -> ast.expr:
    match tree:
        case ast.Call(ast.Name("C"), [inner], []):
            return inner
    return tree


class Columns(Mapping[str, np.ndarray]):
    """Each column's values by name, NaN where it has none; and in `about`, where it came from."""

    def __init__(self, about: Mapping[str, Column]) -> None:
        self.about = about

    def __getitem__(self, name: str) -> np.ndarray:
        return functools.reduce(np.multiply, (part.by_row() for part in self.about[name].parts))

    def __contains__(self, name: object) -> bool:
        return name in self.about

    def __iter__(self) -> Iterator[str]:
        return iter(self.about)

    def __len__(self) -> int:
        return len(self.about)


def evaluate_factor(factor: Factor, evaluator: Evaluator) -> Evaluated:
    tree = evaluator.parse(factor.code)
    with explained(factor.name):
        values = evaluator.value(tree)
    if isinstance(values, pd.Series):
        if is_numeric(values) and not _is_truth_held_as_objects(tree, values, evaluator.rows.frame):
            return Evaluated(tree, floats(values))
        if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
            raise InputError(
                f"{factor.name} holds {values.dtype} values. Turn it into numbers, as with "
                f"I({factor.name}.dt.year), or write C({factor.name})."
            )
        values = category(values)
    if is_numeric(values):
        return Evaluated(tree, np.full(len(evaluator.rows.unit), float(values)))
    if not isinstance(values, Category | MultiColumn):
        raise InputError(f"{factor.name} does not give one value for each row. Check that term.")
    if isinstance(values, Category):
        values = with_base_as_a_level(values, evaluator.rows)
    return Evaluated(tree, values, is_ordered(tree, evaluator.rows.frame))


def _is_truth_held_as_objects(tree: ast.expr, values: pd.Series, frame: pd.DataFrame) -> bool:
    """Return whether this is a bare column of truth values of dtype object. It is a category, like any such column."""
    if not (isinstance(tree, Variable) and is_logical(values) and tree.typed):
        return False
    return bool(column(frame, tree.typed).dtype == object)


class Side(NamedTuple):
    """The terms of a piece of a formula, and for each category among their factors, the levels that get dummies."""

    text: str
    terms: Sequence[Term]
    intercept: bool
    levels: Mapping[Factor, list[Any]]


def occurring_levels(factors: Mapping[Factor, Evaluated], complete: np.ndarray) -> dict[Factor, list[Any]]:
    levels = {}
    for factor, (_, values, _) in factors.items():
        if isinstance(values, Category):
            levels[factor] = [values.levels[j] for j in np.flatnonzero(np.bincount(values.codes[complete]))]
    return levels


class _Product(NamedTuple):
    """Some of a term's factors, each with its parts by name. Every choice of one part from each makes a column."""

    term: Term
    factors: list[Factor]
    codings: list[dict[str, Part]]

    @property
    def size(self) -> int:
        return math.prod(len(coding) for coding in self.codings)


def columns_of(side: Side, factors: Mapping[Factor, Evaluated], rows: int, unseen: float = 0.0) -> Columns:
    """Return the side's columns. `unseen` is every dummy's value for a level that is not among the side's."""
    text, terms, intercept, levels = side

    @functools.cache
    def base(factor: Factor) -> Base | None:
        tree, values, ordered = factors[factor]
        if factor not in levels or not isinstance(values, Category):
            return None
        with explained(factor.name):
            return base_of(factor.name, tree, values, ordered, levels[factor])

    def has_stated_base(factor: Factor) -> bool:
        factor_base = base(factor)
        return factor_base is not None and factor_base.stated

    @functools.cache
    def coded(factor: Factor, reduced: bool) -> dict[str, Part]:
        return _coded(factor.name, factors[factor].values, reduced, levels.get(factor, []), unseen, base(factor))

    products = []
    for term, scopes in zip(terms, _scopes(terms, intercept, factors), strict=True):
        for scope in scopes:
            multiplied = [factor for factor, _ in scope]
            codings = [coded(factor, reduced) for factor, reduced in scope]
            products.append(_Product(term, multiplied, codings))
    largest = max(products, key=lambda product: product.size).term.name if products else ""
    refuse_too_many(sum(product.size for product in products), rows, largest)

    about: dict[str, Column] = {}
    for term, multiplied, codings in products:
        values = [factors[factor].values for factor in term.factors]
        dummy = any(isinstance(value, Category) for value in values)
        whole = all(isinstance(value, np.ndarray) for value in values)
        trees = tuple(factors[factor].tree for factor in term.factors)
        with_stated_base = tuple(factors[factor].tree for factor in term.factors if has_stated_base(factor))
        # The first factor's level changes fastest.
        for backwards in itertools.product(*(coding.items() for coding in codings[::-1])):
            part_names, parts = zip(*backwards[::-1], strict=True)
            name = ":".join(part_names)
            if whole:
                name = as_written(name, text)
            if name in about:
                raise InputError(f"Two columns would both be called {name}. Rename a column, or drop one of the terms.")
            column_levels = tuple(
                (factors[factor].tree, part_name.removeprefix(factor.name))
                for factor, part_name in zip(multiplied, part_names, strict=True)
                if part_name != factor.name
            )
            about[name] = Column(term, trees, parts, dummy, whole, column_levels, with_stated_base, place=len(about))
    return Columns(about)


def refuse_too_many(columns: int, rows: int, largest: str = "") -> None:
    if columns > MOST_COLUMNS or columns * rows > MOST_ENTRIES:
        source = f", most of them for {largest}," if largest else ""
        raise InputError(
            f"The formula makes {columns:,} columns{source} which on {rows:,} rows would take "
            f"{columns * rows * 8 / 1e9:,.1f} GB. That is past the size limit of {MOST_COLUMNS:,} columns and "
            f"{MOST_ENTRIES // 10**6} million numbers. Use fewer levels or terms; unit=, time_effects and absorb= "
            "need no dummies."
        )


def _spans_intercept(values: Any) -> bool:
    return values.spans_intercept if isinstance(values, Category) else getattr(values, "redundant", None) is not None


def _scopes(
    terms: Sequence[Term], intercept: bool, factors: Mapping[Factor, Evaluated]
) -> list[list[list[tuple[Factor, bool]]]]:
    """Return each term's products: lists of factors, each with whether it loses a level to an earlier term."""
    used = list(dict.fromkeys(factor for term in terms for factor in term.factors))
    if not any(_spans_intercept(factors[factor].values) for factor in used):
        return [[[(factor, False) for factor in term.factors]] for term in terms]
    import formulaic

    # formulaic decides that on two rows of stand-ins.
    names = {factor: f"f{j}" for j, factor in enumerate(used)}
    stand_ins = {
        name: pd.Categorical(["a", "b"]) if _spans_intercept(factors[factor].values) else [0.0, 1.0]
        for factor, name in names.items()
    }
    texts = [":".join(names[factor] for factor in term.factors) for term in terms]
    formula = formulaic.Formula(["1", *texts] if intercept else texts)
    structure = formulaic.model_matrix(formula, pd.DataFrame(stand_ins), context={}).model_spec.structure
    if intercept:
        structure = structure[1:]

    factor_by_name = {name: factor for factor, name in names.items()}

    def product_of(scope: Any) -> list[tuple[Factor, bool]]:
        return [(factor_by_name[part.factor.expr], part.reduced) for part in scope.factors]

    return [[product_of(scope) for scope in scopes if scope.factors] for _, scopes, _ in structure]


def _coded(
    name: str, values: Any, reduced: bool, levels: list[Any], unseen: float, base: Base | None
) -> dict[str, Part]:
    """Return a factor's parts by name. If `reduced`, one is left out, as earlier terms already span it."""
    if isinstance(values, np.ndarray):
        return {name: Part(values)}
    if isinstance(values, MultiColumn):
        kept = (field for field in values.columns if not (reduced and field == values.redundant))
        return {f"{name}[{field}]": Part(values.columns[field]) for field in kept}
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{name} has {counted(len(levels), 'level')}, too many for dummies. Use unit=, time_effects or absorb= for "
            "such effects, or convert the column to numbers."
        )
    if reduced and len(levels) < 2:
        return {}
    labels = values.labels or {}
    with explained(name):
        contrasts = contrasts_of(values)
        coding = contrasts.get_coding_matrix(levels, reduced)
    name_format = contrasts.get_factor_format(levels, reduced)
    places = {level: j for j, level in enumerate(levels)}
    # Below the levels' rows come one for any other level, and one for a missing value.
    table = np.vstack([coding.to_numpy(float), np.outer([unseen, np.nan], np.ones(coding.shape[1]))])
    codes = np.array([*(places.get(level, -2) for level in values.levels), -1])[values.codes]
    parts = {}
    for field, by_level in zip(coding.columns, table.T, strict=True):
        is_base = base is not None and bool(field == base.level)
        label = labels.get(field, level_name(field))
        parts[name_format.format(name=name, field=label)] = Part(by_level, codes, is_base)
    return parts
