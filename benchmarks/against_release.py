"""This checkout beside an earlier commit, on one core: studies, warm fits and whole processes, taking turns."""

import argparse
import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.timing import compile_everything, machine, output_of, pin_to_one_core, seconds, show

ROOT = Path(__file__).parents[1]
ROUNDS, SECONDS_PER_ROUND = 7, 0.3
# By name: the estimator, the numbers of units and periods, and any formula of its own.
FITS = {
    "fe": ("fe", 100_000, 10),
    "fe, two-way": ("fe:time_effects=true", 100_000, 10),
    "fe, 50 clusters": ("fe:cluster=state", 100_000, 10),
    "fe, 10 clusters": ("fe:cluster=region", 100_000, 10),
    "fe, absorbed": ("fe:cluster=state:weights=w:absorb=sector:year,job", 100_000, 10),
    "fe, 2SLS": ("fe:endogenous=x1", 100_000, 10),
    "fe, absorbed, robust": ("fe:vcov=robust:absorb=sector:year,job", 100_000, 10),
    "fe, absorbed, Driscoll-Kraay": ("fe:vcov=driscoll-kraay:absorb=job", 100_000, 10),
    "fe, quadratic in the year": ("fe", 100_000, 10, "y ~ x1 + year + I(year**2)"),
    "pooled": ("pooled", 100_000, 10),
    "mg": ("mg", 100_000, 10),
    "tmg": ("tmg", 100_000, 10),
    "re": ("re", 100_000, 10),
    "fd": ("fd", 100_000, 10),
    "arellano-bond": ("arellano-bond", 100_000, 10, "y ~ lag(y) + x1"),
    "small fe": ("fe", 100, 10),
    "own estimator": ("median_slope", 100_000, 10),
    "own moments": ("moments", 100_000, 10),
    "small, own estimator": ("median_slope", 100, 10),
    "small, own moments": ("moments", 100, 10),
}
CORNERS = {
    "blundell-bond:collapse=true:steps=1": {"n": 200, "T": 60, "k": 5, "lagged": True},
    "arellano-bond:steps=2": {"n": 500, "T": 6, "k": 1, "lagged": True},
    "fe:time_effects=true": {"n": 500, "T": 10, "k": 2, "gaps": True},
    "fe:trend=true:time_effects=true": {"n": 500, "T": 10, "k": 2},
    "fd:time_effects=true": {"n": 200, "T": 60, "k": 5},
    "cd": {"n": 500, "T": 10, "k": 1, "gaps": True},
}
SCRIPT = """
import os
import jaxpanel as jp
from benchmarks.own_code import plain_design
os.environ["JAXPANEL_CACHE_DIR"] = {cache!r}  # which importing the benchmarks turns off
jp.simulate({design}, ["fe", "mg", "tmg"], {{"n": [500, 1000], "T": [3, 5, 10], "regressors": 1}}, 200).summary()
"""
Timer = Callable[..., float]


def serve() -> None:
    """Answer each line with the seconds that it takes. Only public names are used, so this runs on any commit."""
    pin_to_one_core()
    import jaxpanel as jp
    from benchmarks import own_code
    from benchmarks.fitting import survey

    warnings.simplefilter("ignore")
    frames: dict[tuple[int, int], Any] = {}
    for line in sys.stdin:
        kind, name, *rest = json.loads(line)
        chosen = getattr(own_code, name, name)
        if kind == "study":
            call = partial(jp.simulate, chosen, *rest)
        else:
            n, T, formula = rest
            if (n, T) not in frames:
                frames[n, T] = survey(n, T).eval("region = state % 10").eval("z = x1 + w")
            frame = frames[n, T]
            instruments = ["z", "w"] if "endogenous" in name else []
            call = partial(jp.fit, formula, frame, unit="id", time="year", estimator=chosen, instruments=instruments)
            if chosen is own_code.moments:
                call = partial(jp.fit_gmm, chosen, frame, {"a": 0.0, "b": 0.0}, windmeijer=False)
        print(seconds(call), flush=True)


@contextmanager
def timer_for(package: Path, python: str = sys.executable) -> Iterator[Timer]:
    """A process that imports jaxpanel from this folder."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    command = [python, "-P", "-c", "from benchmarks.against_release import serve; serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:

        def timer(*request: Any) -> float:
            print(json.dumps(request), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield timer


def in_turns(timers: list[Timer], *request: Any) -> list[float]:
    """Each side's median time."""
    rounds = [[timer(*request) for timer in timers] for _ in range(ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def enough_replications(timer: Timer, request: tuple[Any, ...], fixed: float) -> int:
    """So many that they take three times a call's fixed cost, whose noise would otherwise hide them."""
    reps = 32
    while timer(*request, reps) - fixed < max(SECONDS_PER_ROUND, 3 * fixed):
        reps *= 2
    return reps


def studies(timers: list[Timer]) -> None:
    from benchmarks.cases import FIRST_TEN

    requests = {case.name: ("study", case.design, case.estimators, case.settings) for case in FIRST_TEN}
    requests["own design, n=5000 T=4"] = ("study", "plain_design", FIRST_TEN[1].estimators, FIRST_TEN[1].settings)
    requests |= {name: ("study", "any_panel", [name], settings) for name, settings in CORNERS.items()}
    rows = []
    for name, request in requests.items():
        cold = [timer(*request, 1) for timer in timers]
        one = in_turns(timers, *request, 1)
        reps = max(enough_replications(timer, request, fixed) for timer, fixed in zip(timers, one, strict=True))
        many = in_turns(timers, *request, 1 + reps)
        then, now = (1e6 * (total - fixed) / reps for total, fixed in zip(many, one, strict=True))
        rows.append([name, then, now, now / then, *(1e3 * fixed for fixed in one), *cold])
    rows.insert(
        len(FIRST_TEN),
        ["those ten", None, None, statistics.geometric_mean(row[3] for row in rows[: len(FIRST_TEN)]), *[None] * 4],
    )
    header = ["study", "then, µs", "now, µs", "ratio", "a call then, ms", "now, ms", "cold then, s", "now, s"]
    show("Per replication; for a repeated call with one replication; and for the first such call", header, rows)


def fits(timers: list[Timer]) -> None:
    rows = []
    for name, (estimator, n, T, *own_formula) in FITS.items():
        request = ("fit", estimator, n, T, own_formula[0] if own_formula else "y ~ x1 + x2")
        for timer in timers:
            timer(*request)
        then, now = (1e3 * time for time in in_turns(timers, *request))
        rows.append([f"{name}, {n:,} x {T}", then, now, now / then])
    show("A warm fit", ["fit", "then, ms", "now, ms", "ratio"], rows)


def processes(earlier: Path, python: str) -> None:
    """Whole processes, from an empty cache of compiled programs."""

    def run(package: Path, cache: str, *arguments: str, one_core: bool = False) -> float:
        command, path = (
            (python if package == ROOT else sys.executable, "-P", *arguments),
            f"{package}{os.pathsep}{ROOT}",
        )
        return seconds(partial(output_of, *command, one_core=one_core, PYTHONPATH=path, JAXPANEL_CACHE_DIR=cache))

    rows = []
    for package in (earlier, ROOT):
        compileall.compile_dir(package / "jaxpanel", quiet=1)  # as installing does
    for name, design in (("built-in design", "'pesaran-yang'"), ("own design", "plain_design")):
        with tempfile.TemporaryDirectory() as cache:
            first, second = (
                run(ROOT, cache, "-c", SCRIPT.format(design=design, cache=cache), one_core=True) for _ in range(2)
            )
        rows.append([name, first, second, second / first])
    show("A script with a study of six shapes, run twice", ["study", "first, s", "second, s", "ratio"], rows)
    command, times = ("replicate", "pesaran-yang", "--where", "n=2000"), []
    for package in (earlier, ROOT):
        with tempfile.TemporaryDirectory() as cache:
            times.append(run(package, cache, "-m", "jaxpanel", *command))
    show("On all cores", ["command", "then, s", "now, s", "ratio"], [[" ".join(command), *times, times[1] / times[0]]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="c8f2489")
    parser.add_argument("--only", choices=["studies", "fits", "processes"])
    parser.add_argument("--python", default=sys.executable, help="run this checkout in another environment")
    given = parser.parse_args()
    print(machine(), end="\n\n")
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        archive = subprocess.run(
            ["git", "archive", given.commit, "jaxpanel"], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        timers = [stack.enter_context(timer_for(*side)) for side in ((Path(folder),), (ROOT, given.python))]
        for part in (studies, fits):
            if given.only in (None, part.__name__):
                part(timers)
        if given.only in (None, "processes"):
            processes(Path(folder), given.python)


if __name__ == "__main__":
    compile_everything()
    main()
