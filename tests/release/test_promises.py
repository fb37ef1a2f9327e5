"""Programs, seeds and folders of the release 5f32e8a keep working."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.helpers import close
from tests.release import programs

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")

RELEASE = Path(__file__).parent / "5f32e8a"
EXAMPLES, SIGNATURES, DRAWS = (
    json.loads((RELEASE / f"{name}.json").read_text()) for name in ("examples", "signatures", "draws")
)


@pytest.mark.examples
@pytest.mark.parametrize("page", EXAMPLES)
def test_its_examples_run_unchanged(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(EXAMPLES[page]["python"]), encoding="utf-8")
    subprocess.run([sys.executable, "page.py"], cwd=tmp_path, check=True)
    for command in EXAMPLES[page]["commands"]:
        subprocess.run(f'"{sys.executable}" -m {command}', shell=True, cwd=tmp_path, check=True)


def test_its_functions_keep_their_parameters():
    now = programs.signatures()
    assert set(SIGNATURES) <= set(now)
    for name, before in SIGNATURES.items():
        assert [parameter for parameter in before if parameter not in now[name]] == [], name
        by_position = [parameter for parameter in before if parameter[1].startswith("POSITIONAL")]
        assert now[name][: len(by_position)] == by_position, name


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.slow
def test_its_seeds_draw_the_same_numbers(name):
    # Processors differ in the last float32 digit.
    close(programs.draws(name), DRAWS[name], 1e-5, 1e-5)


def study_of(result):
    return getattr(result, "study", result)


def copied(name, tmp_path):
    return shutil.copytree(RELEASE / name, tmp_path / name)


@pytest.mark.parametrize("name", programs.STUDIES)
def test_its_folders_open_whole(name):
    (manifest,) = (RELEASE / name).rglob("_manifest.json")
    assert json.loads(manifest.read_text())["format_version"] == 1
    rows, study = pd.read_parquet(manifest.parent), jp.load(RELEASE / name)
    draws = study.draws()
    assert len(draws) == len(rows) and draws["failed"].sum() == rows["failed"].sum()
    np.testing.assert_array_equal(*(np.sort(frame.query("not failed")["estimate"]) for frame in (draws, rows)))
    assert set(study.failures(each=True)["rep"]) == set(rows.query("failed")["rep"])


@pytest.mark.parametrize("name", sorted(set(programs.STUDIES) - {"faulty"}))
@pytest.mark.slow
def test_its_folders_resume(name, tmp_path, recwarn):
    run, folder = programs.STUDIES[name], copied(name, tmp_path)
    before = {path: path.read_bytes() for path in folder.rglob("*.parquet")}
    with pytest.warns(jp.JaxpanelWarning, match="were recomputed. They agree"):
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
        jp.simulate(programs.design, ["fe", programs.halved], grid, 12, 2, out=folder)
    assert (folder / "_manifest.json").read_bytes() == before


def test_figures_from_before_faults_counted_are_not_mixed_with_later_ones(tmp_path):
    folder = copied("faulty", tmp_path)
    with pytest.raises(jp.InputError, match="a fault of 'faulty' now fails its replication.*cautions="):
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
    with pytest.raises(jp.InputError, match=f"A correction since it was stored.*add the option {option}"):
        jp.simulate(design(), [estimator], grid, 6, out=folder)
    with pytest.warns(jp.JaxpanelWarning, match="They agree"):
        after = jp.simulate(design(), [f"{estimator}:{option}"], grid, 6, out=folder).draws()
    assert after["rep"].max() == 5
    pd.testing.assert_frame_equal(after.query("rep < 4").reset_index(drop=True), before)


@pytest.mark.slow
def test_a_correction_is_named_within_a_users_function_and_for_a_calibrated_design(tmp_path):
    design, estimator, grid = programs.CORRECTED["wrapped"]
    with pytest.raises(jp.InputError, match="in 'wrapped', TMG's variance.*variance=published"):
        jp.simulate(design(), [estimator], grid, 6, out=copied("corrected/wrapped", tmp_path))
    folder = copied("corrected/calibrated", tmp_path)
    with pytest.raises(jp.InputError, match="own residuals.*variances='joint'"):
        jp.simulate(programs.calibrated(), ["fe"], None, 6, out=folder)
    with pytest.warns(jp.JaxpanelWarning, match="They agree"):
        jp.simulate(programs.calibrated(variances="joint"), ["fe"], None, 6, out=folder)
