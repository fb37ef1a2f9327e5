"""Turns what a user names (a built-in, `file.py:function`, a function, options as text) into functions."""

import functools
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.declaration import (
    Needs,
    chooses_distribution,
    for_coefficients,
    needs_of,
    option_defaults,
    option_names,
    parameters_of,
    shared_options,
    takes_any_keyword,
)
from jaxpanel.designs import DESIGNS
from jaxpanel.errors import InputError, unknown
from jaxpanel.estimators.registry import REGISTRY
from jaxpanel.inference.influence import with_inference
from jaxpanel.runtime.calls.options import read_options, read_value, split_list
from jaxpanel.runtime.identity import by_value
from jaxpanel.runtime.tracing import explained

_FILE_AND_NAME = re.compile(r"(?P<file>.+\.py):(?P<name>\w+)(?::(?P<options>.*))?")
# A colon starts another option only before `name=`, since a value may hold one: gmm(y, 2:).
_BEFORE_OPTION = re.compile(r":(?=[\w-]+=)")
# By id, since a user's callable object need not be hashable.
_BUILT_IN_NAMES = {id(function): name for name, function in (*REGISTRY.items(), *DESIGNS.items())}
# The members of the files that one call has run. The next call runs them again, as they or what they read may change.
Files = dict[Path, dict[str, Any]]
# A function, a built-in's name, or `file.py:function`.
DesignSpec = str | Callable[..., Any]
# Likewise, and text may end in `:option=value` parts.
EstimatorSpec = str | Callable[..., Any]
# One, several, or several by label. A label is anything that can be written as text.
EstimatorSpecs = EstimatorSpec | Iterable[EstimatorSpec] | Mapping[Any, EstimatorSpec]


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

    @property
    def takes_settings(self) -> bool:
        asked = dict(list(parameters_of(self.function).items())[1:]).get("settings")
        # One with a default is an option of the estimator's own.
        is_required = asked is not None and asked.default is asked.empty and asked.kind is not asked.VAR_KEYWORD
        return is_required and "settings" not in self.options

    @property
    def needs(self) -> Needs:
        return needs_of(self.function)

    @property
    def call(self) -> str | None:
        """See `built_in_call`."""
        call = built_in_call(self.function, self.options)
        return call and f"{self.label!r}: {call}, {self.only}"

    def __call__(self, data: Any, key: Any = None, settings: Mapping[str, Any] | None = None) -> Any:
        traced = [name for name, value in (settings or {}).items() if is_traced(value) and self.takes_settings]
        with explained(f"The estimator {self.label!r}", traced, own=is_built_in(self.function)):
            return self.bound(settings)(data, **({"key": key} if self.takes_key else {}))

    def bound(self, settings: Mapping[str, Any] | None) -> Callable[..., Any]:
        """The function with its options; and with a cell's settings, if it takes them."""
        inference_options = shared_options(self.function, self.options)
        keywords = for_coefficients(self.function, self.options)
        if self.takes_settings:
            if settings is None:
                raise InputError(f"{self.label!r} reads a cell's settings, which only a study has. Pass settings=.")
            keywords["settings"] = dict(settings)

        distribution = self.options.get("distribution", option_defaults(self.function).get("distribution"))
        if chooses_distribution(self.function, self.options) and distribution == "normal":
            inference_options["distribution"] = "normal"

        def call(data: Any, **streams: Any) -> Any:
            result = self.function(data, **keywords, **streams)
            return with_inference(result, data, name_of(self.function), **inference_options)

        return call


def is_built_in(function: Callable[..., Any]) -> bool:
    return id(function) in _BUILT_IN_NAMES


def built_in_call(function: Callable[..., Any], options: Mapping[str, Any]) -> str | None:
    """A built-in with plain options reads nothing else, so this text stands for its trace. Other calls have none."""
    if not is_built_in(function):
        return None
    options_as_text = by_value(dict(sorted(options.items())))
    return options_as_text and f"{name_of(function)}({options_as_text})"


def name_of(function: Callable[..., Any]) -> str:
    """The registered name of a built-in, else the function's own."""
    if is_built_in(function):
        return _BUILT_IN_NAMES[id(function)]
    unwrapped = getattr(function, "func", function)  # that of a partial
    return getattr(unwrapped, "__name__", type(function).__name__)


def resolve_design(design: DesignSpec, files: Files) -> Callable[..., Any]:
    if callable(design):
        return design
    located = _FILE_AND_NAME.fullmatch(str(design))
    if located:
        return _from_file(located["file"], located["name"], files)
    return DESIGNS[_known("design", design, DESIGNS)]


def resolve_estimator(
    spec: EstimatorSpec, label: str | None = None, options: Mapping[str, Any] | None = None, files: Files | None = None
) -> Estimator:
    """`spec` is a function, or text: a name or `file.py:function`, then any `:option=value` parts."""
    if isinstance(spec, str):
        named = _from_text(spec, {} if files is None else files)
    elif callable(spec):
        named = _from_callable(spec, label)
    else:
        raise InputError(f"An estimator is a name or a function of a panel, not {spec!r}.")
    all_options = {**named.needs.presets, **named.options, **(options or {})}
    _check_options(named.function, all_options)
    return Estimator(label or named.label, named.function, all_options)


def _from_text(spec: str, files: Files) -> Estimator:
    located = _FILE_AND_NAME.fullmatch(spec)
    if located:
        function = _from_file(located["file"], located["name"], files)
        written_options = located["options"]
        label = spec[located.start("name") :]
    else:
        name, _, written_options = spec.partition(":")
        function = REGISTRY[_known("estimator", name, REGISTRY)]
        label = spec
    assignments = _BEFORE_OPTION.split(written_options) if written_options else []
    return Estimator(label, function, read_options(assignments))


def _from_callable(function: Callable[..., Any], label: str | None) -> Estimator:
    """A partial's keywords become options, so that a built-in stays one."""
    options = {}
    if isinstance(function, functools.partial) and not function.args:
        options = dict(function.keywords)
        function = function.func
    if not label:
        assignments = [f"{name}={value}" for name, value in options.items()]
        label = ":".join([name_of(function), *assignments])
    return Estimator(label, function, options)


def _check_options(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    parameters = parameters_of(function)
    for option in for_coefficients(function, options):
        if option not in parameters and not takes_any_keyword(function):
            raise unknown(f"{name_of(function)} option", option, option_names(function))
        is_flag = option in parameters and isinstance(parameters[option].default, bool)
        if is_flag and options[option] not in (True, False):
            raise InputError(f"{option} is true or false, not {options[option]!r}.")


def resolve_estimators(estimators: EstimatorSpecs, files: Files) -> tuple[Estimator, ...]:
    if isinstance(estimators, Mapping):
        resolved = [resolve_estimator(spec, str(label), files=files) for label, spec in estimators.items()]
    else:
        specs = [estimators] if isinstance(estimators, str) or callable(estimators) else estimators
        resolved = [resolve_estimator(spec, files=files) for spec in specs]
    labels = [estimator.label for estimator in resolved]
    if not labels:
        raise InputError("A study needs at least one estimator, such as ['fe'].")
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"Two estimators are both called {label!r}. Pass a dict that labels each one.")
    return tuple(resolved)


def split_estimators(text: str) -> list[str]:
    """Split a list of estimators, where a comma may also continue an option: fe:endogenous=a,b,mg."""
    specs: list[str] = []
    for part in split_list(text):
        name = _spelt(part.partition(":")[0])
        starts_one = not specs or "=" not in specs[-1] or name in REGISTRY or name.endswith(".py")
        joint = None if starts_one else _joint(specs[-1], part)
        if joint is None:
            specs.append(part)
        else:
            specs[-1] += joint + part
    return specs


def _joint(spec: str, part: str) -> str | None:
    """Return a colon if the part is another option of this estimator, a comma if it lengthens a list, else None."""
    function = REGISTRY.get(_spelt(spec.partition(":")[0]))
    defaults = {} if function is None else option_defaults(function)
    option, _, value = _BEFORE_OPTION.split(spec)[-1].partition("=")
    # An option takes a list if it holds text, and its default is not a single word or number.
    takes_list = defaults.get(option.replace("-", "_")) in (None, ()) and isinstance(read_value(value), str | tuple)
    assigned = re.match(r"([\w-]+)=", part)
    if assigned and (not takes_list or function is None or assigned[1].replace("-", "_") in defaults):
        return ":"
    return "," if takes_list else None


def _spelt(name: Any) -> str:
    return str(name).strip().lower().replace("_", "-")


def _known(kind: str, name: Any, known: Mapping[str, Any]) -> str:
    spelt = _spelt(name)
    if spelt not in known:
        raise unknown(kind, name, known)
    return spelt


def _from_file(file: str, name: str, files: Files) -> Callable[..., Any]:
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"There is no file {file}. Give the path of the Python file that defines {name}.")
    if path not in files:
        files[path] = _run_file(path)
    members = files[path]
    if not callable(members.get(name)):
        functions = [key for key, value in members.items() if inspect.isfunction(value)]
        raise unknown(f"function in {path.name}:", name, functions)
    return members[name]


def _run_file(path: Path) -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location(f"jaxpanel_user_{path.stem}", path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except Exception as error:
        raise InputError(f"Running {path.name} failed: {type(error).__name__}: {error}") from error
    finally:
        # Left unregistered, its functions are pickled by value, so no worker needs a copy of the file.
        del sys.modules[spec.name]
    return vars(module)
