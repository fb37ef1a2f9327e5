"""Turns what a user names (a built-in, `file.py:function`, a function, options as text) into functions."""

import functools
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from jaxpanel.designs import DESIGNS
from jaxpanel.errors import InputError, unknown
from jaxpanel.estimators.registry import REGISTRY

_FILE_AND_NAME = re.compile(r"(?P<file>.+\.py):(?P<name>\w+)(?::(?P<options>.*))?")


@dataclass(frozen=True)
class Estimator:
    """A function of the data with its options. `only` limits the parameters that a study records."""

    label: str
    function: Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=dict)
    only: tuple[str, ...] | None = None

    @property
    def takes_key(self) -> bool:
        return "key" in list(parameters_of(self.function))[1:] and "key" not in self.options

    def __call__(self, data: Any, key: Any = None) -> Any:
        return self.function(data, **self.options, **({"key": key} if self.takes_key else {}))


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def takes_any_keyword(function: Callable[..., Any]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in parameters_of(function).values())


def option_names(function: Callable[..., Any]) -> list[str]:
    """The keyword arguments after the first argument, apart from the keys that the engine supplies."""
    later = list(parameters_of(function).values())[1:]
    named = [p.name for p in later if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return [name for name in named if name not in ("key", "fixed_key")]


def name_of(function: Callable[..., Any]) -> str:
    """The registered name of a built-in, else the function's own."""
    known = {**{name: entry.function for name, entry in REGISTRY.items()}, **DESIGNS}
    own = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    return next((name for name, candidate in known.items() if candidate is function), own)


def resolve_design(design: str | Callable[..., Any]) -> Callable[..., Any]:
    if callable(design):
        return design
    if located := _FILE_AND_NAME.fullmatch(str(design)):
        return _from_file(located["file"], located["name"])
    return DESIGNS[_known("design", design, DESIGNS)]


def resolve_estimator(spec: Any, label: str | None = None, options: Mapping[str, Any] | None = None) -> Estimator:
    """`spec` is a function, or text: a name or `file.py:function`, then any `:option=value` parts."""
    if isinstance(spec, str):
        located = _FILE_AND_NAME.fullmatch(spec)
        name, _, written = spec.partition(":")
        if located:
            function, written = _from_file(located["file"], located["name"]), located["options"] or ""
            spec = spec[located.start("name") :]
        else:
            function = REGISTRY[_known("estimator", name, REGISTRY)].function
        given = read_options(re.split(r":(?=[\w-]+=)", written) if written else [])
        label = label or spec
    elif callable(spec):
        unwrap = isinstance(spec, functools.partial) and not spec.args
        function, given = (spec.func, dict(spec.keywords)) if unwrap else (spec, {})
        label = label or ":".join([name_of(function), *(f"{key}={value}" for key, value in given.items())])
    else:
        raise InputError(f"An estimator is a name or a function of a panel, not {spec!r}.")
    given |= options or {}
    for option in given:
        if option not in parameters_of(function) and not takes_any_keyword(function):
            raise unknown(f"{name_of(function)} option", option, option_names(function))
        default = getattr(parameters_of(function).get(option), "default", None)
        if isinstance(default, bool) and given[option] not in (True, False):
            raise InputError(f"{option} is true or false, not {given[option]!r}.")
    return Estimator(label, function, given)


def resolve_estimators(estimators: Any) -> tuple[Estimator, ...]:
    if isinstance(estimators, Mapping):
        resolved = [resolve_estimator(spec, str(label)) for label, spec in estimators.items()]
    else:
        specs = [estimators] if isinstance(estimators, str) or callable(estimators) else estimators
        resolved = [resolve_estimator(spec) for spec in specs]
    labels = [estimator.label for estimator in resolved]
    if not labels:
        raise InputError("A study needs at least one estimator, such as ['fe'].")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"Two estimators are both called {repeated[0]!r}. Pass a dict that labels each one.")
    return tuple(resolved)


def split_list(text: str) -> list[str]:
    """Split at the commas that stand outside brackets, so that `lag(y, 2)` stays whole."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def split_estimators(text: str) -> list[str]:
    """Split a list of estimators, where a comma may also continue an option: fe:endogenous=a,b,mg."""
    specs: list[str] = []
    for part in split_list(text):
        name = part.partition(":")[0].lower().replace("_", "-")
        takes_list = bool(specs) and re.search(
            r":(endogenous|predetermined|subset|restrictions|lags=.*:)[^:]*$", specs[-1]
        )
        if (
            specs
            and "=" in specs[-1]
            and name not in REGISTRY
            and not name.endswith(".py")
            and (takes_list or "=" in name)
        ):
            specs[-1] += f"{',' if takes_list and not re.match(r'[a-z_-]+=', part) else ':'}{part}"
        else:
            specs.append(part)
    return specs


def read_value(text: str) -> Any:
    """true, false, none, 3, 0.5 or 1/3 as what they say; a list with commas as a tuple; else the text."""
    if len(parts := split_list(text)) > 1:
        return tuple(read_value(part) for part in parts)
    words = {"true": True, "false": False, "none": None}
    if parts[0].lower() in words:
        return words[parts[0].lower()]
    for number in (int, float, lambda fraction: float(Fraction(fraction))):
        try:
            return number(parts[0])
        except (ValueError, ZeroDivisionError):
            continue
    return parts[0]


def read_options(assignments: list[str]) -> dict[str, Any]:
    options = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        name = name.strip().replace("-", "_")
        if not equals or not value.strip():
            raise InputError(f"Cannot read {assignment!r}. Write it as NAME=VALUE.")
        if name in options:
            raise InputError(f"{name} is given twice. Give it once; a list takes commas, as in {name}=a,b.")
        options[name] = read_value(value)
    return options


def _known(kind: str, name: Any, known: Mapping[str, Any]) -> str:
    spelt = str(name).strip().lower().replace("_", "-")
    if spelt not in known:
        raise unknown(kind, name, known)
    return spelt


def _from_file(file: str, name: str) -> Callable[..., Any]:
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"There is no file {file}. Give the path of the Python file that defines {name}.")
    members = _run_file(path, path.stat().st_mtime_ns)
    if not callable(members.get(name)):
        functions = [key for key, value in members.items() if inspect.isfunction(value)]
        raise unknown(f"function in {path.name}:", name, functions)
    return members[name]


@functools.cache
def _run_file(path: Path, modified: int) -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location(f"jaxpanel_user_{path.stem}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except Exception as error:
        raise InputError(f"Running {path.name} failed: {type(error).__name__}: {error}") from error
    finally:
        # Left unregistered, its functions travel to workers by value, so they need no copy of the file.
        del sys.modules[spec.name]
    return vars(module)
