"""Saves what a release promises. With that release installed: python tests/release/record.py ITS_CHECKOUT FOLDER"""

import json
import re
import sys
from pathlib import Path

import programs


def examples(checkout):
    """Each page's and notebook's Python, and its jaxpanel commands."""
    found = {}
    for page in [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]:
        python, shell = (
            re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
            for language in ("python", "sh")
        )
        commands = [line for line in "".join(shell).replace("\\\n", "").splitlines() if line.startswith("jaxpanel ")]
        if python or commands:
            found[page.name] = {"python": "\n".join(python).splitlines(), "commands": commands}
    for notebook in sorted(checkout.glob("notebooks/*.ipynb")):
        cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
        code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
        found[notebook.name] = {"python": code.splitlines(), "commands": []}
    return found


def save(path, record):
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    checkout, folder = map(Path, sys.argv[1:])
    folder.mkdir(exist_ok=True)
    save(folder / "examples.json", examples(checkout))
    save(folder / "signatures.json", programs.signatures())
    save(folder / "draws.json", {name: programs.draws(name) for name in programs.DRAWS})
    for name, run in programs.STUDIES.items():
        if not (folder / name).exists():
            run(reps=8, out=folder / name, workers=1)
    for name, (design, estimator, grid) in programs.CORRECTED.items():
        if not (out := folder / "corrected" / name).exists():
            programs.jp.simulate(design(), [estimator], grid, 4, out=out, workers=1)
    for lock in folder.rglob("_lock"):
        lock.unlink()
