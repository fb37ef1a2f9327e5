"""Compiled programs on disk: reused when they may be, and never trusted when they may not."""

import os
import stat
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import jaxpanel as jp
from jaxpanel.runtime.backends import disk_cache
from tests.helpers import dynamic_arrays, fit, long_frame, run_python

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPANEL_CACHE_DIR", str(tmp_path))
    return lambda: sorted(tmp_path.glob("*/*"))


def compilations(key="doubling"):
    """How many it takes to get the program, which must then work."""
    calls = []

    def compile_now():
        calls.append(key)
        return jax.jit(lambda x: 2 * x).lower(np.float32(1)).compile()

    assert disk_cache.compiled_once(key, jax.devices()[0], compile_now)(np.float32(4)) == 8
    return len(calls)


def test_a_program_is_kept_for_its_user_alone(cache):
    assert [compilations(), compilations(), compilations("other"), compilations(None), compilations(None)] == [
        1,
        0,
        1,
        1,
        1,
    ]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (*cache(), cache()[0].parent)] == [0o600, 0o600, 0o700]


def test_a_folder_or_file_that_others_can_change_is_not_used(cache):
    compilations()
    cache()[0].chmod(0o666)
    assert [compilations(), compilations()] == [1, 0]
    cache()[0].parent.chmod(0o777)
    with pytest.warns(jp.JaxpanelWarning, match="open to other users"):
        assert compilations() == 1


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:900] + data[900:][::-1]]
)
def test_a_damaged_file_is_replaced(cache, damage):
    compilations()
    cache()[0].write_bytes(damage(cache()[0].read_bytes()))
    assert [compilations(), compilations(), len(cache())] == [1, 0, 1]


@pytest.mark.parametrize("changed", ["_processor", "build", "jax_settings"])
def test_another_processor_version_or_setting_compiles_its_own(cache, monkeypatch, changed):
    compilations()
    monkeypatch.setattr(disk_cache, changed, lambda: "another")
    assert [compilations(), len(cache())] == [1, 2]


def test_the_programs_used_longest_ago_make_room(cache, monkeypatch):
    for age in range(9):
        before = set(cache())
        compilations(f"key {age}")
        os.utime((set(cache()) - before).pop(), (1e9 - age, 1e9 - age))
    monkeypatch.setattr(disk_cache, "MOST_BYTES", int(8.5 * cache()[0].stat().st_size))
    assert [compilations("key 8"), compilations("new"), len(cache())] == [0, 1, 8]
    assert [compilations("key 8"), compilations("key 0"), compilations("key 7")] == [0, 0, 1]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have folders of their own")
def test_the_folder_is_where_the_manual_says(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXPANEL_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert disk_cache.usable_folder().parent == tmp_path / ".cache/jaxpanel"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "elsewhere"))
    assert disk_cache.usable_folder().parent == tmp_path / "elsewhere/jaxpanel"


def test_it_can_be_turned_off_and_says_when_it_cannot_be_used(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache.platformdirs, "user_cache_dir", lambda name, appauthor: tmp_path / name)
    monkeypatch.setenv("JAXPANEL_CACHE_DIR", "")
    assert [compilations(), compilations(), list(tmp_path.iterdir())] == [1, 1, []]
    monkeypatch.delenv("JAXPANEL_CACHE_DIR")
    assert [compilations(), compilations(), os.listdir(tmp_path)] == [1, 0, ["jaxpanel"]]
    monkeypatch.setenv("JAXPANEL_CACHE_DIR", __file__)
    with pytest.warns(jp.JaxpanelWarning, match="cannot be used"):
        assert compilations() == 1


def test_a_warning_from_inside_a_compilation_names_the_users_line(tmp_path, monkeypatch):
    frame = long_frame(*dynamic_arrays(83, 5, 1))
    (tmp_path / "a file").touch()
    monkeypatch.setenv("JAXPANEL_CACHE_DIR", str(tmp_path / "a file"))
    with pytest.warns(jp.JaxpanelWarning, match="cannot be used") as caught:
        jp.fit("y ~ x1", frame, unit="id", time="year")
    assert {warning.filename for warning in caught} == {__file__}


def test_code_that_the_trace_does_not_show_is_not_kept(cache):
    foreign = Primitive("foreign")
    foreign.def_abstract_eval(lambda value: value)
    batching.defvectorized(foreign)
    mlir.register_lowering(foreign, mlir.lower_fun(jnp.sin, multiple_results=False))
    jp.simulate(lambda key: (jp.random.normal(key, (1,)), {"a": 0}), [lambda v: jp.Estimate(foreign.bind(v))], reps=1)
    assert cache() == []
    jp.simulate(lambda key: (jp.random.normal(key, (1,)), {"a": 0}), [lambda v: jp.Estimate(jnp.sinh(v))], reps=1)
    assert len(cache()) == 1


def test_files_of_earlier_releases_are_deleted(cache, tmp_path):
    folder = tmp_path / f"programs-{os.getuid()}"
    folder.mkdir(0o700)
    (folder / "0123.program").write_bytes(b"wages")
    compilations()
    assert [path.suffix for path in cache()] == [".compiled"]


WAGES = np.random.default_rng(8).lognormal(3, 1, (30, 4))
SURVEY = long_frame(np.log(WAGES) + np.random.default_rng(9).normal(size=(30, 4)), WAGES[..., None])


def noisy(key, x):
    return jp.Panel.from_arrays(x + jp.random.normal(key, (30, 4)), x), None


def study_of(design, estimator="fe", grid=None):
    return jp.simulate(design, {"e": estimator}, grid, reps=2)


def closing_over_wages(panel):
    return jp.Estimate((panel.y * WAGES).mean()[None], names=["product"])


def moments_closing_over_wages(theta, data):
    return (data["y"] - theta.a * WAGES.ravel())[:, None]


USES_OF_WAGES = {
    "bootstrap": lambda: fit("y ~ x1", SURVEY).bootstrap(5),
    "calibrated design": lambda: study_of(jp.calibrate(fit("y ~ x1", SURVEY))),
    "design": lambda: study_of(lambda key: noisy(key, WAGES)).data(0),
    "jitted design": lambda: study_of(lambda key: jax.jit(lambda key: noisy(key, WAGES + 0))(key)),
    "array for each unit": lambda: study_of(lambda key: noisy(key, jnp.stack([jnp.sin(row) for row in WAGES]))),
    "array option": lambda: study_of("pesaran-yang", partial(jp.estimators.fe, weights=WAGES), {"n": 30, "T": 4}),
    "estimator in a study": lambda: study_of("pesaran-yang", closing_over_wages, {"n": 30, "T": 4}),
    "second of two results": lambda: study_of(
        "pesaran-yang", lambda panel: {"a": jp.estimators.fe(panel), "b": closing_over_wages(panel)}, {"n": 30, "T": 4}
    ),
    "estimator in a fit": lambda: fit("y ~ x1", SURVEY, closing_over_wages),
    "moments": lambda: jp.fit_gmm(moments_closing_over_wages, SURVEY, {"a": 0.0}),
}


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize("use", USES_OF_WAGES)
def test_no_data_reach_the_disk(cache, use):
    USES_OF_WAGES[use]()
    stored = b"".join(path.read_bytes() for path in cache())
    assert not [wage for wage in (*WAGES.ravel(), *np.sin(WAGES.ravel())) if wage.tobytes() in stored]


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_the_constants_of_built_ins_do_not_keep_a_program_off_the_disk(cache):
    def design(key):
        y = sum(jp.random.normal(own, (23, 9)) for own in jp.random.split(key, 12))
        return jp.Panel.from_arrays(y, y_lags=1), None

    study_of(design, "arellano-bond")
    assert len(cache()) == 1
    fit("y ~ lag(y)", long_frame(*dynamic_arrays(43, 9, 1)), "arellano-bond")
    assert len(cache()) == 2


SCRIPT = """
import os
os.environ["JAXPANEL_CACHE_DIR"] = {folder!r}
import jax, jaxpanel as jp
from jaxpanel.runtime.backends.xla import pipeline
before = dict(jax.config.values)
large = jp.simulate("hayakawa-qi-breitung", ["arellano-bond"], {{"T": 9}}, {reps})
own = jp.simulate("pesaran-yang", [lambda panel: jp.Estimate({scale} * panel.y[0, :1])], {{"n": 5}}, 4)
fit = jp.fit("inv ~ value", jp.example("grunfeld"), unit="firm", time="year")
assert before == jax.config.values
print(len(pipeline.compile_seconds), large.draws()["estimate"][0], own.draws()["estimate"][0], fit.params.iloc[0])
"""


@pytest.mark.long
def test_a_second_process_compiles_only_what_was_edited(tmp_path):
    def run(scale, reps=4):
        return [float(word) for word in run_python(SCRIPT.format(folder=str(tmp_path), scale=scale, reps=reps)).split()]

    first, files = run(1), {path: path.stat().st_ino for path in tmp_path.glob("*/*")}
    assert first[0] == 3 and run(1, reps=6) == [0, *first[1:]]
    assert files == {path: path.stat().st_ino for path in tmp_path.glob("*/*")} and len(files) == 5
    assert run(2) == [1, first[1], 2 * first[2], first[3]]
    # A built-in study's two descriptions may outlast its program.
    for path in sorted(files, key=lambda path: path.stat().st_size)[2:]:
        path.unlink()
    assert run(1) == first
