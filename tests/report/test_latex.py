"""Labels in LaTeX: what is written for them, and that pdfLaTeX takes it."""

import shutil
import subprocess

import pytest

from jaxpanel.report.latex import as_latex
from jaxpanel.report.table import Table
from tests.helpers import run_python

T1 = r"\fontencoding{T1}\selectfont"
SPELLINGS = {
    "Świętokrzyskie": rf"\'Swi{{{T1}\k{{e}}}}tokrzyskie",
    "Þórður": rf"{{{T1}\TH}}\'or{{{T1}\dh}}ur",
    "Plzeňský": r"Plze\v{n}sk\'y",
    "İğdır": r"\.I\u{g}d\i{}r",  # noqa: RUF001
    "Fűzfő": r"F\H{u}zf\H{o}",
    "CO₂": r"CO\ensuremath{_2}",
    "€/m²": r"\texteuro{}/m\texttwosuperior{}",
    "Σλ ≥ 0": r"\ensuremath{\Sigma}\ensuremath{\lambda} \ensuremath{\geq} 0",
    "β\u0302 x\u0304": r"\ensuremath{\hat{\ensuremath{\beta}}} \ensuremath{\bar{x}}",
    "Se\u0301gou": r"S\'egou",
    r"\input{a_b} 5% & $#": r"\textbackslash{}input\{a\_b\} 5\% \& \$\#",
    "[a|b] <c> --d": r"{[}a\textbar{}b{]} \textless{}c\textgreater{} -{}-d",
    "*x^2": r"{}*x\textasciicircum{}2",
}


def written_cell(label):
    lines = Table([["heading"]], [[label]]).to_latex().splitlines()
    return lines[lines.index(r"\midrule") + 1].removesuffix(r" \\")


def has_latex_file(name):
    return subprocess.run(["kpsewhich", name], capture_output=True).returncode == 0


def pdflatex_log(labels, folder, preamble="", needs="booktabs.sty"):
    if not shutil.which("pdflatex") or not has_latex_file("booktabs.sty") or not has_latex_file(needs):
        pytest.skip(f"needs pdflatex, with {needs}")
    table = Table([["heading"]], [[label] for label in labels], title=labels[0], notes=labels[:1])
    document = [
        r"\documentclass{article}\usepackage{booktabs}",
        preamble,
        r"\begin{document}",
        table.to_latex(),
        r"\end{document}",
    ]
    (folder / "table.tex").write_text("\n".join(document), encoding="utf-8")
    subprocess.run(["pdflatex", "-interaction=nonstopmode", "-draftmode", "table.tex"], cwd=folder, capture_output=True)
    return (folder / "table.log").read_text(encoding="utf-8", errors="replace")


def complaints(log):
    return [line for line in log.splitlines() if line.startswith(("!", "Missing character"))]


@pytest.mark.parametrize(("label", "spelling"), SPELLINGS.items(), ids=range(len(SPELLINGS)))
def test_how_a_label_is_written(label, spelling):
    assert written_cell(label) == spelling


@pytest.mark.parametrize("label", ["北京", "Москва", "Huế", "Ħamrun", "ℝ"], ids=range(5))  # noqa: RUF001
def test_what_needs_another_font_or_package_stays_as_it_is(label):
    assert written_cell(label) == label


def test_pdflatex_takes_every_spelling_with_booktabs_alone(tmp_path):
    characters = map(chr, range(0x20, 0x3000))
    spelt_out = [character for character in characters if not as_latex(character).count(character)]
    spelt_out = [character for character in spelt_out if as_latex(character).isascii()]
    assert len(spelt_out) > 400
    assert complaints(pdflatex_log([*SPELLINGS, "Timișoara", *spelt_out], tmp_path)) == []


def test_pdflatex_takes_vietnamese_in_its_font_encoding(tmp_path):
    labels = ["Thừa Thiên Huế", "Đà Nẵng", "Hải Dương", *SPELLINGS]
    assert complaints(pdflatex_log(labels, tmp_path, r"\usepackage[T5]{fontenc}", "t5enc.def")) == []


def test_pdflatex_names_a_character_that_it_cannot_set(tmp_path):
    assert "U+5317" in pdflatex_log(["北京"], tmp_path)


def test_pylatexenc_is_imported_only_to_write_latex():
    code = """
import sys
from jaxpanel.report.table import Table
Table([["a"]], [["b"]]).to_markdown()
print("pylatexenc" in sys.modules)
"""
    assert run_python(code).strip() == "False"
