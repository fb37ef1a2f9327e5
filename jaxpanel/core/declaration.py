"""`jp.estimator`: how an estimator says what it needs of the data, so that `fit` never has to guess."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar, get_args, overload

from jaxpanel.core.algebra.xla import full_precision
from jaxpanel.core.precision import call_on_data
from jaxpanel.core.results import as_names
from jaxpanel.errors import InputError, check_choice, unknown

Function = TypeVar("Function", bound=Callable[..., Any])
Layout = Literal["rows", "periods", "calendar", "cells"]
Invariant = Literal["refuses", "keeps", "separates"]
UnitEffects = Literal["fixed", "random", "none"]
Link = Literal["identity"]
Options = Mapping[str, Any]

# Keywords that mean the same in every estimator that has them.
_TIME_EFFECTS, _INTERCEPT, _ENDOGENOUS = "time_effects", "intercept", "endogenous"
# Options with a fixed meaning, where an estimator declares that they name columns of the data.
WEIGHTS, CLUSTER, ABSORB = "weights", "cluster", "absorb"
_VCOV, _BANDWIDTH, _DISTRIBUTION, _VARIANCE = "vcov", "bandwidth", "distribution", "variance"
_TREND = "trend"
PERIOD_TERMS = "period_terms"
PERIOD_DUMMIES = "period_dummies"
DRISCOLL_KRAAY = "driscoll-kraay"
_DECLARATION = "_jaxpanel_declaration"
# Each of these layouts also gives what the earlier ones promise.
_BY_STRICTNESS: tuple[Layout, ...] = ("rows", "periods", "calendar", "cells")
_SUPPLIED_KEYS = ("key", "fixed_key")


@dataclass(frozen=True)
class Needs:
    """A declaration, as `estimator` documents it. The defaults are those of a function that has none."""

    keywords: tuple[str, ...]
    declared: bool = False
    layout: Layout = "calendar"
    calendar_if: tuple[str, ...] = ()
    invariant: Invariant = "keeps"
    unit_effects: UnitEffects | None = None
    link: Link | None = None
    instruments: bool = True
    single_period: bool = True
    terms: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    variables: tuple[str, ...] = ()
    companions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    fit_defaults: Options = field(default_factory=dict)
    # The options of an estimator inside this one, which count as given to this one.
    presets: Options = field(default_factory=dict)

    @property
    def takes_endogenous(self) -> bool:
        return _ENDOGENOUS in self.keywords

    def layout_with(self, options: Options) -> Layout:
        by_date = sums_by_period(options) or any(options.get(name) for name in self.calendar_if)
        if self.layout in ("rows", "periods") and by_date:
            return "calendar"
        return "periods" if self.layout == "rows" and has_time_effects(options) else self.layout

    def companions_with(self, options: Options) -> dict[str, Callable[..., Any]]:
        options = {name: value for name, value in options.items() if name not in (_DISTRIBUTION, _VARIANCE)}
        return {name: test for name, test in self.companions.items() if options.keys() <= set(option_names(test))}

    def options_for(self, options: Options, intercept: bool, endogenous: Sequence[str]) -> dict[str, Any]:
        """The options with what a formula says, for the keywords that the estimator has."""
        told = dict(options)
        if _INTERCEPT in self.keywords:
            told.setdefault(_INTERCEPT, intercept)
        if endogenous and self.takes_endogenous:
            told[_ENDOGENOUS] = tuple(dict.fromkeys((*endogenous_in(options), *endogenous)))
        return told


@overload
def estimator(function: Function, /) -> Function: ...
@overload
def estimator(
    *,
    layout: Layout = ...,
    calendar_if: str | Sequence[str] = ...,
    invariant: Invariant = ...,
    unit_effects: UnitEffects | None = ...,
    link: Link | None = ...,
    instruments: bool = ...,
    single_period: bool = ...,
    terms: str | Sequence[str] = ...,
    columns: str | Sequence[str] = ...,
    variables: str | Sequence[str] = ...,
    companions: Mapping[str, Callable[..., Any]] | None = ...,
    fit_defaults: Options | None = ...,
) -> Callable[[Function], Function]: ...
def estimator(
    function: Callable[..., Any] | None = None,
    /,
    *,
    layout: Layout = "calendar",
    calendar_if: str | Sequence[str] = (),
    invariant: Invariant = "refuses",
    unit_effects: UnitEffects | None = None,
    link: Link | None = None,
    instruments: bool = False,
    single_period: bool = False,
    terms: str | Sequence[str] = (),
    columns: str | Sequence[str] = (),
    variables: str | Sequence[str] = (),
    companions: Mapping[str, Callable[..., Any]] | None = None,
    fit_defaults: Options | None = None,
) -> Any:
    """Declare what an estimator or test needs. `fit` lays the data out accordingly, and refuses what it cannot use.

    Five keywords of the function have a fixed meaning. `fit` sets `intercept` and `endogenous` from the formula,
    `period_terms` to the terms that depend on the period alone, `period_dummies` to the dummies among them if they
    tell every period apart, and `time_effects` from its own argument. The function's other keywords are its options.

    Args:
        function: For use without brackets, as `@jp.estimator`.
        layout: What a column of the panel must be. "calendar": one period, in order, with gaps kept as masked
            columns. "periods": the same period for all units, in no promised order or spacing. "rows": any of the
            unit's rows, which takes the least memory; `time_effects` turns it into "periods". "cells": the function
            takes a `PseudoPanel`.
        calendar_if: Options that make the layout "calendar" when they are set, such as a trend.
        invariant: What to do with a term that is constant within every unit: `fit` "refuses" it, "keeps" it in
            `panel.x`, or "separates" it into `panel.invariant`.
        unit_effects: What the model allows for, as `compare` reports it: "fixed", "random" or "none". By default it
            is "fixed" for an estimator that refuses constant terms, and else not known.
        link: "identity" if the outcome is the terms times the coefficients, plus effects and an error. Without it, a
            fit has no predictions.
        instruments: Whether the function can use outside instruments, `panel.instruments`.
        single_period: Whether it works when every unit is seen only once.
        terms: Options that name terms. `fit` checks them, and passes a tuple of names as `panel.names` spells them.
        columns: Options that name columns of the data, such as a threshold or a cohort. `fit` leaves out the rows
            that lack one, and supplies its numbers as `panel.column(name)`. But `cluster` and `absorb` arrive as tuples
            of names, whose groups are numbered from 0; and `weights` are checked as weights.
        variables: Options that name further variables, whose every period `fit` adds to the panel's history.
        companions: Tests that a fit reports too, by the name of their stat. Each gets the fit's options, and is left
            out if it does not take them all, but for `variance` and `distribution`.
        fit_defaults: Options' defaults in `fit`, where one sample can afford more work than a replication.
    """
    check_choice("layout", layout, get_args(Layout))
    check_choice("invariant", invariant, get_args(Invariant))
    if unit_effects is not None:
        check_choice("unit_effects", unit_effects, get_args(UnitEffects))
    elif invariant == "refuses" and layout != "cells":
        unit_effects = "fixed"
    if link is not None:
        check_choice("link", link, get_args(Link))

    def declare(function: Callable[..., Any]) -> Callable[..., Any]:
        if not callable(function):
            raise InputError(f"jp.estimator takes keywords only, such as layout='rows', not {function!r}.")
        keywords = tuple(option_names(function))
        for name in (
            *as_names(calendar_if),
            *as_names(terms),
            *as_names(columns),
            *as_names(variables),
            *(fit_defaults or {}),
        ):
            if name not in keywords and not takes_any_keyword(function):
                raise unknown("option in jp.estimator:", name, keywords)
        needs = Needs(
            keywords=keywords,
            declared=True,
            layout=layout,
            calendar_if=as_names(calendar_if),
            invariant=invariant,
            unit_effects=unit_effects,
            link=link,
            instruments=instruments,
            single_period=single_period,
            terms=tuple(dict.fromkeys((_ENDOGENOUS, *as_names(terms)))),
            columns=as_names(columns),
            variables=as_names(variables),
            companions=dict(companions or {}),
            fit_defaults=dict(fit_defaults or {}),
        )

        @functools.wraps(function)
        def declared(*arguments: Any, **options: Any) -> Any:
            return _noted(function, needs, arguments, options)

        vars(declared)[_DECLARATION] = declared, needs
        return declared

    return declare if function is None else declare(function)


def declare_like(wrapper: Callable[..., Any], function: Callable[..., Any]) -> None:
    """Give a wrapper the declaration of the function inside, where it is known to need nothing more."""
    vars(wrapper)[_DECLARATION] = wrapper, needs_of(function)


def declare_around(wrapper: Callable[..., Any], function: Callable[..., Any], options: Options) -> None:
    """Declare a wrapper that takes a key, and hands its data and keywords on to a function with these options.

    It then has that function's keywords and needs, and `cluster`; but none of its companions.
    """
    keyword = inspect.Parameter.KEYWORD_ONLY
    data, *later = parameters_of(function).values()
    parameters = {p.name: p.replace(kind=keyword) for p in later if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    for name in (*options, CLUSTER):
        parameters.setdefault(name, inspect.Parameter(name, keyword, default=None))
    parameters["key"] = inspect.Parameter("key", keyword)
    vars(wrapper)["__signature__"] = inspect.Signature([data.replace(default=data.empty), *parameters.values()])
    needs = needs_of(function)
    columns = (*needs.columns, *shared_options(function, {CLUSTER: None}))
    needs = replace(needs, keywords=tuple(option_names(wrapper)), columns=columns, companions={}, presets=options)
    vars(wrapper)[_DECLARATION] = wrapper, needs


def needs_of(function: Callable[..., Any]) -> Needs:
    owner, needs = getattr(function, "__dict__", {}).get(_DECLARATION, (None, None))
    if owner is function:
        return needs
    keywords = tuple(option_names(function))
    if needs is None:
        return Needs(keywords)
    # functools.wraps and jax.jit copy a declaration to a function that may do more, so that one gets the calendar.
    layout = strictest(needs.layout, "calendar")
    return replace(needs, keywords=keywords, declared=False, layout=layout, link=None, presets={})


def strictest(*layouts: Layout) -> Layout:
    return max(layouts, key=_BY_STRICTNESS.index)


def has_time_effects(options: Options) -> bool:
    return bool(options.get(_TIME_EFFECTS))


def has_unit_trends(options: Options) -> bool:
    return bool(options.get(_TREND))


def sums_by_period(options: Options) -> bool:
    """Whether the variance takes the periods for its independent pieces."""
    return options.get(_VCOV) == DRISCOLL_KRAAY


def sums_by_row(options: Options) -> bool:
    """Whether the variance takes the rows for its independent pieces."""
    return options.get(_VCOV) == "robust"


def chooses_distribution(function: Callable[..., Any], options: Options) -> bool:
    """Whether the function takes the option `distribution` itself, so that its result is left as it is."""
    return _DISTRIBUTION in parameters_of(function) or (_DISTRIBUTION in options and takes_any_keyword(function))


def shared_options(function: Callable[..., Any], options: Options) -> dict[str, Any]:
    """Return the options, such as `cluster`, that jaxpanel applies to the influence after the estimator has run."""
    names = [CLUSTER, _DISTRIBUTION]
    if options.get(_VCOV) in (CLUSTER, "robust", DRISCOLL_KRAAY):
        names += [_VCOV, _BANDWIDTH]
    if not options.keys() & names or takes_any_keyword(function):
        return {}
    return {name: options[name] for name in names if name in options and name not in parameters_of(function)}


def named_columns(function: Callable[..., Any], options: Options) -> dict[str, Any]:
    """The options that name columns of the data."""
    names = {*needs_of(function).columns, *shared_options(function, options).keys() & {CLUSTER}}
    return {name: value for name, value in options.items() if name in names and value is not None}


def for_coefficients(function: Callable[..., Any], options: Options) -> dict[str, Any]:
    """The options without those that were to be applied to the covariance."""
    shared = shared_options(function, options)
    return {name: value for name, value in options.items() if name not in shared}


def has_intercept(options: Options) -> bool:
    return bool(options.get(_INTERCEPT))


def endogenous_in(options: Options) -> tuple[str, ...]:
    return as_names(options.get(_ENDOGENOUS) or ())


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A wrapper has those of the function that it wraps, and any keywords that it adds."""
    parameters = dict(inspect.signature(function).parameters)
    if inspect.isfunction(function) and hasattr(function, "__wrapped__"):
        outer = list(inspect.signature(function, follow_wrapped=False).parameters.values())[1:]
        parameters |= {p.name: p for p in outer if p.default is not p.empty and p.name not in parameters}
    return parameters


def takes_any_keyword(function: Callable[..., Any]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in parameters_of(function).values())


def option_names(function: Callable[..., Any]) -> list[str]:
    """The keyword arguments after the first argument, apart from the keys that the engine supplies."""
    later = list(parameters_of(function).values())[1:]
    named = [p.name for p in later if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return [name for name in named if name not in _SUPPLIED_KEYS]


def option_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = parameters_of(function)
    defaults = {name: parameters[name].default for name in option_names(function)}
    return {name: value for name, value in defaults.items() if value is not inspect.Parameter.empty}


class Call(NamedTuple):
    """One call of a declared estimator, with every option that it had."""

    function: Callable[..., Any]
    needs: Needs
    options: Options
    result: Any
    data: Any


_calls: ContextVar[list[Call] | None] = ContextVar("calls", default=None)


@contextmanager
def noting_calls() -> Iterator[list[Call]]:
    """Collect the calls of declared estimators in this block, so that wrapping one does not shed its needs."""
    calls: list[Call] = []
    token = _calls.set(calls)
    try:
        yield calls
    finally:
        _calls.reset(token)


def _called(function: Callable[..., Any], arguments: tuple[Any, ...], options: Options) -> Any:
    """The data are the first argument, whether that is given by position or by name."""
    if arguments:
        others = arguments[1:]
        return call_on_data(lambda data: function(data, *others, **options), arguments[0])
    name = next(iter(parameters_of(function)), "")
    if name not in options:
        return function(**options)
    return call_on_data(lambda data: function(**{**options, name: data}), options[name])


def _noted(function: Callable[..., Any], needs: Needs, arguments: tuple[Any, ...], options: Options) -> Any:
    with full_precision():
        result = _called(function, arguments, options)
    if (calls := _calls.get()) is not None:
        by_position = dict(zip(list(parameters_of(function))[1:], arguments[1:], strict=False))
        data = arguments[0] if arguments else options.get(next(iter(parameters_of(function)), ""))
        calls.append(Call(function, needs, {**option_defaults(function), **by_position, **options}, result, data))
    return result
