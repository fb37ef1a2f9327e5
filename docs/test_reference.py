"""The manual builds, its reference has every public name, and a type checker finds mistakes in their use."""

import inspect
import re
import subprocess
import sys
from pathlib import Path
from typing import get_type_hints

import jaxpanel as jp
from jaxpanel.data.reading.options import ReadKeywords, ReadOptions
from jaxpanel.gmm.robust_tests import NullOptions
from jaxpanel.montecarlo.searching import RunKeywords

ROOT = Path(__file__).parents[1]

# A user's script. Each line of WRONG has one mistake.
RIGHT = """
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import jax, jax.numpy as jnp, numpy as np, polars as pl
import jaxpanel as jp
@jp.estimator(layout='rows')
def mine(panel: jp.Panel, *, power: float = 1) -> jp.Estimate: return jp.estimators.tmg(panel, alpha=power)
def residuals(theta: jax.Array, data: dict[str, jax.Array]) -> jax.Array: return data['y'] - theta[0]
panel = jp.Panel.from_arrays(1.0)
key = jax.random.key(0)
frame = jp.example('grunfeld')
jp.estimators.fe(panel, vcov='jackknife', weights=np.ones(9), cluster=['state', jnp.arange(9)], absorb='a:b')
jp.estimators.tmg(panel, alpha='hill', restrictions=([[1, 1]], [1]), weights='size')
jp.estimators.tmg(panel, alpha=jnp.asarray(0.5), restrictions='a = b')
jp.estimators.arellano_bond(panel, lags={'y': (2, 4), 'x': (1, None)}, steps=2)
jp.estimators.blundell_bond(panel, lags='y:2:4', iv='stacked')
jp.estimators.ivmg(panel, weights=[1, 2.5])
jp.estimators.pseudo_factor(jp.designs.juodis(key)[0], factors='bic')
jp.designs.pesaran_yang(key, fixed_key=key, errors='gaussian', reading='text')
jp.designs.autoregression([0.5, 0.9], np.ones((2, 5)), 'stationary')
jp.designs.factor_structure(key, 9, 5, jp.designs.factor_structure(key, 9, 5, 2)[1], loading_mean=[1, 0])
jp.designs.observed(key, 9, 5, late=0.1, gaps=jnp.zeros((9, 5)))
jp.gmm.solve(residuals, {}, {'a': 1, 'b': np.zeros(2)}, bounds={'a': (0, None)}, starts=[{'a': 2, 'b': [0, 1]}])
jp.gmm.solve(residuals, {}, [0, 1.5], instruments=[np.ones((9, 2))], method='cue', bounds=[(0, 1), (None, 2)])
jp.gmm.solve(residuals, {}, [0, jnp.ones(())], bounds={'a': (0, None), 'b': [jnp.ones(()), 2]}, suspect=[3])
jp.gmm.kleibergen(residuals, {}, jnp.zeros(2), free=0, weight='hac', lags=2)
jp.gmm.wald(mine(panel), lambda b: b['x'] ** 2 - 1)
jp.simulate('juodis', 'fe', dtype=np.float32, scheduler=ThreadPoolExecutor())
jp.simulate(jp.designs.juodis, ['tmg:alpha=0.5', mine, functools.partial(mine, power=2)], sampler='jax')
jp.simulate('file.py:design', {'a': 'fe', 'b': mine}, {'n': [9, 99]}, dtype=jnp.float32, scheduler='processes')
chosen: list[str | Callable[..., object]] = ['fe', jp.estimators.cd, mine]
jp.benchmark('juodis', chosen, backend='numpy')
jp.search('juodis', mine, 'n', (9, 99), workers=2, dtype='float32').value
jp.replicate('juodis', [1, 'S.1']).agreement()
jp.replicate('pesaran-yang', figure=1).plot(figure=None)
jp.fit('y ~ x', Path('a.csv'), unit='firm', time=1, estimator=mine, cluster=['a', 'b'], power=2)
jp.fit('y ~ x', pl.DataFrame(), where=np.ones(9, bool), weights=pl.Series([1]), distribution='normal')
jp.fit('y ~ x', pl.LazyFrame(), instruments=['z'], absorb='state')
jp.fit_gmm(residuals, {'y': np.ones(9)}, {'a': 0}, columns={'x': ['a', 'b']}, instruments=[[1, 'z'], ['w']])
jp.read('a.csv', decimal=',', thousands=' ', missing=['-', -999])
jp.to_long('a.xlsx', sheet=0)
""".strip().splitlines()

WRONG = """
jp.estimators.tmg(1)
jp.estimators.tmg(panel, alpah=2)
jp.estimators.tgm
jp.simulat
jp.estimator(layout='row')
mine(panel, pwer=2)
mine(panel).coefs
jp.estimators.fe(panel, vcov='robsut')
jp.estimators.fe(panel, weights=2.0)
jp.estimators.fe(panel, cluster=True)
jp.estimators.re(panel, vcov='jackknife')
jp.estimators.mg(panel, variance='cell')
jp.estimators.tmg(panel, alpha='hil')
jp.estimators.arellano_bond(panel, steps=3)
jp.estimators.arellano_bond(panel, lags=2.5)
jp.estimators.pseudo_factor(jp.designs.juodis(key)[0], factors='aic')
jp.designs.pesaran_yang(key, fixed_key=key, errors='normal')
jp.designs.autoregression(0.5, np.ones(5), 'stationery')
jp.designs.factor_structure(key, 9, 5, 1.5)
jp.random.normal()
jp.random.normal(key, 2.5)
jp.gmm.solve(residuals, {}, [0.0], method='twostep')
jp.gmm.solve(residuals, {}, [0.0], instruments=['z'])
jp.gmm.solve(residuals, {}, [0.0], bounds=(0, 1))
jp.gmm.anderson_rubin(residuals, {}, [0.0], cluster=np.ones(9))
jp.simulate('juodis', 17)
jp.simulate('juodis', [mine(panel)])
jp.simulate('juodis', ['fe'], reps='many')
jp.simulate('juodis', ['fe'], sampler='numpy')
jp.simulate('juodis', ['fe'], dtype='float16')
jp.simulate('juodis', ['fe'], scheduler=4)
jp.search('juodis', ['fe', 'mg'], 'n', (9, 99))
jp.search('juodis', 'fe', 'n', (9, 99), out='folder')
jp.benchmark('juodis', ['fe'], backend='auto')
jp.combine(['folder'])
jp.replicate('pesaran-yung')
jp.replicate('juodis').agrement()
jp.fit('y ~ x', np.ones((9, 2)))
jp.fit('y ~ x', frame, unit=['firm', 'plant'])
jp.fit('y ~ x', frame, cluster=np.ones(9))
jp.fit('y ~ x', frame, distribution='student')
jp.fit_gmm(residuals, frame, {'a': 0}, method='2step')
jp.fit_gmm(residuals, frame, {'a': 'zero'})
jp.read('a.csv', decimal='comma')
jp.to_long('a.xlsx', shet=0)
jp.example('grunfield')
""".strip().splitlines()


def public_names() -> list[str]:
    modules = [name for name in jp.__all__ if inspect.ismodule(getattr(jp, name))]
    return [*jp.__all__, *(f"{module}.{name}" for module in modules for name in getattr(jp, module).__all__)]


def test_the_manual_builds_with_every_public_name(tmp_path: Path) -> None:
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-q", "-d", tmp_path], cwd=ROOT, check=True)
    page = (tmp_path / "reference.html").read_text(encoding="utf-8")
    assert [name for name in public_names() if f'id="jaxpanel.{name}"' not in page] == []


def test_mypy_checks_a_users_calls(tmp_path: Path) -> None:
    script = [*RIGHT, *(f"jp.{name}" for name in public_names()), *WRONG]
    (tmp_path / "user.py").write_text("\n".join(script))
    command = [sys.executable, "-m", "mypy", "--no-implicit-reexport", tmp_path / "user.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = {int(number) for number in re.findall(r"user\.py:(\d+): error", report)}
    assert [line for number, line in enumerate(script, 1) if number in flagged] == WRONG, report


def test_typed_keywords_are_those_of_the_function_that_gets_them() -> None:
    assert get_type_hints(ReadKeywords).items() <= get_type_hints(jp.read).items()
    assert tuple(get_type_hints(ReadKeywords)) == ReadOptions._fields
    assert get_type_hints(RunKeywords).items() <= get_type_hints(jp.simulate).items()
    assert get_type_hints(NullOptions).items() <= get_type_hints(jp.gmm.solve).items()
