"""Saves what a release promises. With that release installed: python tests/release/record.py FOLDER"""

import json
import sys
from pathlib import Path

import programs

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    lines = (f"{json.dumps(name)}: {json.dumps(programs.draws(name))}" for name in programs.DRAWS)
    (folder / "draws.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    for name, run in programs.STUDIES.items():
        run(reps=8, out=folder / name, workers=1)
    for name, (design, estimators, grid) in programs.OLD_DEFAULTS.items():
        programs.jp.simulate(design, estimators, grid, 4, out=folder / "old_defaults" / name, workers=1)
    for lock in folder.rglob("_lock"):
        lock.unlink()
