"""Users' text as LaTeX that prints it, under pdfLaTeX and with no package where that is possible."""

import functools
import re
from typing import Any

# pylatexenc also spells Cyrillic, phonetic letters and rare signs, by commands that need packages. Those characters
# stay as they are, as does whatever it has no command for: XeLaTeX sets them, and pdfLaTeX stops and names them.
_SPELT_OUT = re.compile(
    "[ -\u017f"  # ASCII and Latin letters
    "\u0386-\u03f5"  # Greek
    "\u2000-\u2034\u2039-\u203d"  # spaces and punctuation
    "\u2070-\u20bf"  # superscripts, subscripts and currencies
    "℃℉ℓ№™←↑→↓↔⇐⇒⇔∀∂∃∅∆∇∈∉∏∑∓∗∘∙√∝∞∩∪∫∼≃≈≠≡≤≥≪≫⊂⊃⊆⊇⊥⋅]"  # noqa: RUF001
)
# Of those, it spells these as other letters, or by commands that LaTeX lacks.
_MISSPELT = "ĦħĸĿŀŉŦŧΐϒϰ"
# LaTeX's default font encoding lacks these, but every installation has T1.
_ONLY_IN_T1 = "ĄąĘęĮįŲųÐðĐđÞþŊŋ«»‚„‹›"  # noqa: RUF001
_OWN_SPELLINGS = {
    "<": r"\textless",
    ">": r"\textgreater",
    "|": r"\textbar",
    # After a line break, a bracket would be read as part of the break.
    "[": "{[}",
    "]": "{]}",
    "\N{MINUS SIGN}": r"\ensuremath{-}",
    # pylatexenc's commands for these need a package.
    "\N{NON-BREAKING HYPHEN}": r"\mbox{-}",
    "∅": r"\ensuremath{\emptyset}",
    # pylatexenc gives these a single accent.
    "Ű": r"\H{U}",
    "ű": r"\H{u}",
}
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar"}
_ACCENTED_SYMBOL = re.compile(f"([A-Za-z\u0391-\u03c9])([{''.join(_ACCENTS)}])")
# TeX would join two hyphens into a dash, and turn ! or ? over before a backtick.
_LIGATURE_START = re.compile("-(?=-)|[!?](?=`)")


def as_latex(text: str) -> str:
    return _encoder().unicode_to_latex(text)


@functools.cache
def _encoder() -> Any:
    from pylatexenc import latexencode

    spellings = {
        code: spelling
        for code, spelling in latexencode.get_builtin_uni2latex_dict().items()
        if _SPELT_OUT.match(chr(code)) and chr(code) not in _MISSPELT
    }
    for code in map(ord, _ONLY_IN_T1):
        spellings[code] = rf"{{\fontencoding{{T1}}\selectfont{spellings[code]}}}"
    for character, spelling in _OWN_SPELLINGS.items():
        spellings[ord(character)] = spelling
    patterns = [(_ACCENTED_SYMBOL, _accented_symbol), (_LIGATURE_START, r"\g<0>{}")]
    return latexencode.UnicodeToLatexEncoder(
        conversion_rules=[
            latexencode.UnicodeToLatexConversionRule(latexencode.RULE_REGEX, patterns),
            latexencode.UnicodeToLatexConversionRule(latexencode.RULE_DICT, spellings),
        ],
        replacement_latex_protection="braces-after-macro",
        unknown_char_policy="keep",
        unknown_char_warning=False,
    )


def _accented_symbol(match: re.Match[str]) -> str:
    """Such as an estimate's hat or a mean's bar, typed as a combining mark."""
    letter, accent = match.groups()
    return rf"\ensuremath{{\{_ACCENTS[accent]}{{{as_latex(letter)}}}}}"
