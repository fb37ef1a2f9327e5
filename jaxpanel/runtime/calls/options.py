"""Reads values and options that are written as text."""

from fractions import Fraction
from typing import Any

from jaxpanel.errors import InputError


def split_list(text: str) -> list[str]:
    """Split at the commas that stand outside brackets, so that `lag(y, 2)` stays whole."""
    parts = [""]
    depth = 0
    for character in text:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def read_value(text: str) -> Any:
    """true, false, none, 3, 0.5 or 1/3 as what they say; a list with commas as a tuple; else the text."""
    parts = split_list(text)
    if len(parts) > 1:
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
