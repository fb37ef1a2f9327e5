"""`jaxpanel list`: the names that the other commands accept."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

_LINE_WIDTH = 110
_NAME_WIDTH = 22


def list_names() -> None:
    """List the estimators, tests, designs, papers and example data, with their options."""
    from jaxpanel.data.examples import EXAMPLES
    from jaxpanel.designs import DESIGNS
    from jaxpanel.estimators.registry import REGISTRY
    from jaxpanel.papers.replicate import PAPERS, find_paper

    print("Estimators and tests")
    _print_functions(REGISTRY)
    print("\nDesigns")
    _print_functions(DESIGNS)
    print("\nPapers")
    for name in PAPERS:
        _print_entry(name, find_paper(name).citation)
    print("\nExample data, as example:NAME")
    for name, description in EXAMPLES.items():
        _print_entry(name, description)


def _print_functions(functions: Mapping[str, Callable[..., Any]]) -> None:
    """Print the first paragraph of each function's docstring, and below it the function's options."""
    from jaxpanel.core.declaration import option_names, parameters_of

    for name, function in functions.items():
        docstring = inspect.getdoc(function) or ""
        first_paragraph = docstring.split("\n\n")[0]
        _print_entry(name, " ".join(first_paragraph.split()))
        parameters = parameters_of(function)
        options = [_with_default(option, parameters[option].default) for option in option_names(function)]
        if options:
            _print_entry("", ", ".join(options))


def _with_default(option: str, default: object) -> str:
    if default in (None, ()):
        return option
    if isinstance(default, float):
        return f"{option}={default:.4g}"
    return f"{option}={default}"


def _print_entry(name: str, text: str) -> None:
    margin = f"  {name:<{_NAME_WIDTH}}"
    blank_margin = " " * (2 + _NAME_WIDTH)
    print(
        textwrap.fill(text, _LINE_WIDTH, initial_indent=margin, subsequent_indent=blank_margin, break_on_hyphens=False)
    )
