"""Every table of every paper from a cold start: where the time goes, and how many figures agree."""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import jax
from jax.extend.core import Jaxpr

import jaxpanel as jp
from benchmarks.own_code import draws_alone, touch
from benchmarks.timing import compile_everything, machine, seconds, show
from jaxpanel.montecarlo.programs import xla_program as program
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.papers.replicate import PAPERS, find_paper
from jaxpanel.runtime.backends.xla import pipeline
from jaxpanel.runtime.limits import cores


def seconds_per_draw() -> float:
    """On one core, for the usual mix of normals and exponentials."""
    counts = {"normal": 60_000, "exponential": 20_000}
    return seconds(lambda: jp.simulate(draws_alone, [touch], counts, 5000), 3) * cores() / (5000 * sum(counts.values()))


def words_drawn(jaxpr: Jaxpr) -> int:
    """The random words in one replication, counting a rejection loop once."""
    own = sum(equation.outvars[0].aval.size for equation in jaxpr.eqns if equation.primitive.name == "threefry_blocks")
    return own + sum(
        words_drawn(inner) for equation in jaxpr.eqns for inner in jax.extend.core.jaxprs_in_params(equation.params)
    )


def count_work(spent: Counter[str]) -> None:
    """Have every chunk add its seconds and its random words to `spent`."""
    make, run = program.Program.__init__, program.Program.run

    def made(self: program.Program, replication: Replication, *arguments: object) -> None:
        make(self, replication, *arguments)
        self.words = words_drawn(replication.closed.jaxpr)

    def counted(self: program.Program, device: object, seed: object, values: list, *span: float) -> object:
        self.compile(device)
        began = time.perf_counter()
        results = run(self, device, seed, values, *span)
        blocks = -(-len(values) // self.shape.cells)
        spent.update(running=time.perf_counter() - began, words=self.words * blocks * results.values.shape[-1])
        return results

    program.Program.__init__, program.Program.run = made, counted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", default=PAPERS)
    parser.add_argument("--save", type=Path, help="a folder for each paper's figures, as CSV")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine(), end="\n\n")
    per_draw, spent, rows = seconds_per_draw(), Counter(), []
    count_work(spent)
    for paper in given.papers:
        pipeline.compile_seconds.clear()
        spent.clear()
        began = time.perf_counter()
        result = jp.replicate(paper)
        drawing, compiling = spent["words"] * per_draw, pipeline.compile_seconds
        rows.append(
            [paper, time.perf_counter() - began, len(compiling), sum(compiling), drawing, spent["running"] - drawing]
        )
        counts = result.agreement()
        show(
            paper,
            list(counts.columns),
            [
                [table, *map(int, figures), f"{share:.1%}" * bool(figures[1])]
                for table, *figures, share in counts.itertuples(index=False)
            ],
        )
        failed = result.study.failures().groupby("estimator")["failed"].agg(["sum", "max"])
        print(
            *result.conclusion(),
            f"Failed of {find_paper(paper).reps:,} per cell: {failed.to_dict('index')}",
            sep="\n",
            end="\n\n",
        )
        if given.save:
            result.frame.to_csv(given.save / f"{paper}.csv", index=False)
    rows.append(["all", *(sum(column) for column in list(zip(*rows, strict=True))[1:])])
    show(
        "Seconds: elapsed, then summed over the cores",
        ["paper", "elapsed", "compilations", "compiling", "drawing", "estimating"],
        rows,
    )


if __name__ == "__main__":
    compile_everything()
    main()
