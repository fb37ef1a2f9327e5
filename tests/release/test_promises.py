"""The seeds and the folders of each release keep working."""

import importlib
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.helpers import close
from tests.release import programs, resamples

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")

HERE = Path(__file__).parent
FORMATS = {"5f32e8a": 1, "c8f2489": 2}
RELEASE = HERE / "5f32e8a"
OLD_OPTIONS = {
    **dict.fromkeys(["fe", "fd", "re"], "vcov=cluster:distribution=normal"),
    **dict.fromkeys(["mg", "tmg"], "variance=joint:distribution=normal"),
    **dict.fromkeys(["fef", "arellano-bond"], "distribution=normal"),
    "hausman": "vcov=classical",
    "hausman-tmg": "variance=joint",
    "ht": "vcov=classical:distribution=normal",
    "blundell-bond": "steps=1:distribution=normal",
    "pseudo-linear": "variance=pooled:distribution=normal",
}
FOLDERS = sorted(manifest.parent.relative_to(HERE).as_posix() for manifest in HERE.rglob("_manifest.json"))


@pytest.mark.parametrize("name", programs.DRAWS)
@pytest.mark.slow
def test_seeds_draw_the_same_numbers(name):
    drawn = programs.draws(name)
    for release in FORMATS:
        # Processors differ in the last float32 digit.
        close(drawn, json.loads((HERE / release / "draws.json").read_text())[name], 1e-5, 1e-5)


@pytest.mark.parametrize("name", resamples.KINDS)
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.slow
def test_seeds_draw_the_same_resamples(name):
    close(resamples.KINDS[name](), json.loads((HERE / "c8f2489" / "resamples.json").read_text())[name], 1e-7)


# A pickle names each class by its module. A whole pickle would also depend on the version of pandas.
IN_A_PICKLED_FIT = """core.columns.Column core.details.UnitEstimates core.panel.History core.panel.Panel
core.pseudo_panel.PseudoPanel data.calendar.steps.Periods data.formula.columns.Columns data.formula.expressions.Variable
data.formula.terms.Term data.model.Model data.rows.Rows data.selection.Selected fitting.layout.Layout
fitting.origin.Origin fitting.result.FitResult runtime.identity.Identity runtime.specs.Estimator"""


def test_the_classes_of_a_pickled_fit_are_where_they_were():
    for name in IN_A_PICKLED_FIT.split():
        module, _, kind = f"jaxpanel.{name}".rpartition(".")
        assert getattr(importlib.import_module(module), kind).__module__ == module


def study_of(result):
    return getattr(result, "study", result)


def copied(name, tmp_path, release="5f32e8a"):
    return shutil.copytree(HERE / release / name, tmp_path / name)


@pytest.mark.parametrize("name", FOLDERS)
def test_folders_open_whole(name):
    manifest = json.loads((HERE / name / "_manifest.json").read_text())
    assert manifest["format_version"] == FORMATS[name.partition("/")[0]]
    rows = pd.read_parquet(HERE / name)
    study = jp.load(HERE / name)
    draws = study.draws()
    assert len(draws) == len(rows) and draws["failed"].sum() == rows["failed"].sum()
    np.testing.assert_array_equal(*(np.sort(frame.query("not failed")["estimate"]) for frame in (draws, rows)))
    assert set(study.failures(each=True)["rep"]) == set(rows.query("failed")["rep"])


def with_old_defaults(estimators):
    """The changelog's step: the old options, under the stored labels."""
    upgraded = {}
    for estimator in estimators:
        if isinstance(estimator, str):
            upgraded[estimator] = f"{estimator}:{OLD_OPTIONS[estimator.partition(':')[0]]}"
        else:
            upgraded[estimator.__name__] = estimator
    return upgraded


def upgraded_study(name):
    study = programs.STUDIES[name]
    if study.func is jp.replicate:
        return study
    design, estimators, *grid = study.args
    return partial(jp.simulate, design, with_old_defaults(estimators), *grid, **study.keywords)


@pytest.mark.parametrize("name", sorted(set(programs.STUDIES) - {"faulty"}))
@pytest.mark.parametrize("release", FORMATS)
@pytest.mark.slow
def test_its_folders_resume(release, name, tmp_path, recwarn):
    run = upgraded_study(name)
    folder = copied(name, tmp_path, release)
    before = {path: path.read_bytes() for path in folder.rglob("*.parquet")}
    resumed = study_of(run(reps=12, out=folder))
    whole = study_of(run(reps=12))
    for study in (resumed, jp.load(folder)):
        pd.testing.assert_frame_equal(study.draws(), whole.draws(), rtol=1e-3)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert len(pd.read_parquet(next(iter(before)).parent)) == len(whole.draws())

    recwarn.clear()
    run(reps=14, out=folder)
    assert not [warning for warning in recwarn if "recomputed" in str(warning.message)]


def test_a_built_in_designs_data_are_drawn_again_from_its_folder():
    stored, again = jp.load(RELEASE / "built_in"), programs.STUDIES["built_in"](reps=8)
    close(stored.data(3, psi=0.5)[0].y, again.data(3, psi=0.5)[0].y)
    with pytest.raises(jp.InputError, match="design of your own"):
        jp.load(RELEASE / "own_design").data(0, slope=1)


@pytest.mark.parametrize("grid", [{"slope": [0, 1]}, {"slope": [5]}])
def test_its_folders_refuse_an_edited_design(grid, tmp_path, monkeypatch):
    folder = copied("own_design", tmp_path)
    before = (folder / "_manifest.json").read_bytes()
    monkeypatch.setattr(programs, "WEIGHTS", programs.WEIGHTS * [1, 1, 1, 1.001])
    with pytest.raises(jp.InputError, match="recomputed, 'fe' now gives other figures"):
        jp.simulate(programs.design, with_old_defaults(["fe", programs.halved]), grid, 12, 2, out=folder)
    assert (folder / "_manifest.json").read_bytes() == before


def test_figures_from_before_faults_counted_are_not_mixed_with_later_ones(tmp_path):
    folder = copied("faulty", tmp_path)
    with pytest.raises(jp.InputError, match="'faulty' now fails in other replications.*CHANGELOG.md"):
        programs.STUDIES["faulty"](reps=12, out=folder)

    def as_before(panel):
        return jp.Estimate(panel.y.mean(), cautions=programs.faulty(panel).faults)

    with pytest.warns(jp.JaxpanelWarning, match="They agree"):
        assert len(jp.simulate(programs.design, {"faulty": as_before}, reps=12, out=folder).draws()) == 12


@pytest.mark.parametrize(
    ("name", "option"), [("tmg", "variance=published"), ("cce", "means=raw"), ("j", "j=first_step")]
)
@pytest.mark.slow
def test_a_corrected_folder_names_the_option_that_continues_it(name, option, tmp_path):
    (design, estimator, grid), folder = programs.CORRECTED[name], copied(f"corrected/{name}", tmp_path)
    before = jp.load(folder).draws()
    with pytest.raises(jp.InputError, match="CHANGELOG.md"):
        jp.simulate(design(), [estimator], grid, 6, out=folder)
    with pytest.warns(jp.JaxpanelWarning, match="They agree"):
        after = jp.simulate(
            design(), {estimator: f"{estimator}:{option}:distribution=normal"}, grid, 6, out=folder
        ).draws()
    assert after["rep"].max() == 5
    pd.testing.assert_frame_equal(after.query("rep < 4").reset_index(drop=True), before)


def two_step_mean_as_before(panel):
    y, x = panel.y[:, 0], panel.x[:, :, 0]
    return jp.gmm.solve(
        lambda theta, d: d[0] - theta.x * d[1][:, 0], (y, x), {"x": 0.0}, instruments=x, windmeijer=False
    )


@pytest.mark.parametrize("name", programs.OLD_DEFAULTS)
@pytest.mark.slow
def test_a_folder_of_old_defaults_is_refused_and_then_continues_under_the_old_options(name, tmp_path):
    design, estimators, grid = programs.OLD_DEFAULTS[name]
    folder = copied(f"old_defaults/{name}", tmp_path, "c8f2489")
    before = jp.load(folder).draws()
    stored_reps = before["rep"].max() + 1
    with pytest.raises(jp.InputError, match="CHANGELOG.md"):
        jp.simulate(design, estimators, grid, stored_reps + 2, out=folder)

    upgraded = with_old_defaults(estimators)
    if name == "gmm":
        upgraded = {"two_step_mean": partial(two_step_mean_as_before, distribution="normal")}
    after = jp.simulate(design, upgraded, grid, stored_reps + 2, out=folder).draws()
    assert after["rep"].max() == stored_reps + 1
    pd.testing.assert_frame_equal(after[after["rep"] < stored_reps].reset_index(drop=True), before)
