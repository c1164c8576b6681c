"""What users stored with a release still opens, and their programs still run.

The release is taken out of git and run in another process, with today's versions of all other libraries.
"""

import io
import os
import pickle
import subprocess
import sys
import zipfile
from functools import cache
from hashlib import sha256
from importlib.metadata import distributions
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import programs
import pytest
import recording

#: The last commit that wrote each stored format.
RELEASES = {1: "9b2f495", 2: "5eb37f0", 3: "63d4df4"}
ROOT = Path(__file__).parents[2]
TOLERANCE = 1e-12
#: What is stored is kept exactly. What is estimated anew may move by this part of a standard error.
DRIFT = 0.5
#: Every model is opened in every format. Each is analysed and refitted in the first, and a few of them in all.
EVERY_MODEL = [
    (number, name)
    for number in RELEASES
    for name in recording.model_names(number)
    if number == recording.first_format(name) or name in ["auto", *recording.ANALYSED_IN_EVERY_FORMAT]
]
EVERY_AUDITED_MODEL = [(number, name) for number in RELEASES for name in recording.audited_names(number)]

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("release"),
    pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning"),
]


@cache
def release(number):
    """Return what the release of a format recorded. It is run again when the programs or a library change."""
    programs_text = [path.read_text() for path in sorted(Path(__file__).parent.glob("*.py")) if path != Path(__file__)]
    libraries = sorted(f"{library.name} {library.version}" for library in distributions())
    fingerprint = sha256(repr([programs_text, libraries, sys.version]).encode()).hexdigest()[:16]
    path = ROOT / "build" / "releases" / f"{RELEASES[number]}-{fingerprint}.pickle"
    if not path.exists():
        recorded = run_release(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(recorded)
    return pickle.loads(path.read_bytes())


def run_release(number):
    try:
        shallow = subprocess.run(["git", "rev-parse", "--is-shallow-repository"], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        pytest.skip("git is not installed, so the release cannot be taken out of the history")
    if not (ROOT / ".git").exists() or shallow.stdout.strip() == b"true":
        pytest.skip("this copy has no git history to take the release from")
    archive = subprocess.check_output(["git", "archive", "--format=zip", RELEASES[number], "doubleml_pce"], cwd=ROOT)
    with TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        path = Path(folder, "recorded")
        command = [sys.executable, recording.__file__, str(number), path]
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, check=True)
        recorded = path.read_bytes()
    assert Path(pickle.loads(recorded)["package"]).is_relative_to(folder)
    return recorded


def opened(number, name):
    return pickle.loads(release(number)["pickles"][name])


def assert_equal(found, expected, where):
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, rtol=TOLERANCE, atol=TOLERANCE, obj=where)
    elif isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key in expected:
            assert_equal(found[key], expected[key], f"{where}, {key}")
    elif isinstance(expected, list | tuple):
        for position, pair in enumerate(zip(found, expected, strict=True)):
            assert_equal(*pair, f"{where}, {position}")
    elif isinstance(expected, np.ndarray):
        np.testing.assert_allclose(found, expected, rtol=TOLERANCE, atol=TOLERANCE, err_msg=where)
    else:
        assert found == expected, where


@pytest.mark.parametrize("number", RELEASES)
def test_every_object_is_as_stored_and_can_be_stored_again(number):
    assert len(release(number)["pickles"]) > 60
    for name, expected in release(number)["contents"].items():
        stored = opened(number, name)
        assert_equal(recording.contents(stored), expected, name)
        assert_equal(recording.contents(pickle.loads(pickle.dumps(stored))), expected, name)
        assert str(stored)
    for name, expected in release(number)["audits"].items():
        fitted = opened(number, f"fitted: {name}")
        assert_equal([fitted.learner_audit, fitted.sensitivity_params], expected, name)
    for name, expected in release(number)["notes"].items():
        assert recording.notes(opened(number, name)) == expected, name


@pytest.mark.parametrize("number", RELEASES)
def test_no_analysis_is_refused_by_every_model(number):
    answered = {analysis for tables in release(number)["tables"].values() for analysis in tables}
    assert answered == {
        analysis for added_in in range(1, number + 1) for analysis in recording.ADDED[added_in].ANALYSES
    }


@pytest.mark.parametrize(("number", "name"), EVERY_AUDITED_MODEL)
def test_an_audited_model_keeps_its_findings_and_is_analysed_and_refitted(number, name):
    audited = opened(number, f"audited: {name}")
    expected = release(number)["findings"][name]
    assert_equal(recording.findings(audited), expected, name)
    assert_equal(recording.findings(pickle.loads(pickle.dumps(audited))), expected, name)
    # The audit may replace the result of a further analysis, so its numbers are not promised.
    tables = recording.analyse(audited, [*recording.BASIC_ANALYSES, "transformed"])
    assert set(tables) >= set(recording.BASIC_ANALYSES)
    for analysis, table in tables.items():
        assert np.isfinite(table[["coef", "std err"]]).all(axis=None), analysis
    assert np.isfinite(audited.fit().summary).all(axis=None)


def test_the_release_flagged_the_learners_that_miss_a_curve():
    for name in ("audited: flagged learners", "flagged groups"):
        assert any("auto" in note for note in release(3)["notes"][name]), name


def assert_answers(number, name, fitted):
    """Check that a model answers all that the release did, with about the same estimates."""
    expected = release(number)["tables"][name]
    found = recording.analyse(fitted, expected)
    assert list(found) == list(expected)
    for analysis, table in expected.items():
        if {"coef", "std err"} <= set(getattr(table, "columns", ())):
            change = (found[analysis]["coef"] - table["coef"]).abs()
            assert (change <= DRIFT * table["std err"] + 1e-9).all(), analysis


@pytest.mark.parametrize(("number", "name"), EVERY_MODEL)
def test_a_stored_model_is_analysed_and_refitted(number, name):
    fitted = opened(number, f"fitted: {name}")
    before = fitted.summary
    assert_answers(number, name, fitted)
    assert fitted._repr_html_()
    for model in (fitted, opened(number, f"unfitted: {name}")):
        change = np.abs(model.fit(audit=False).coef - before["coef"])
        # Today's "auto" is another estimator, with an error of its own.
        limit = np.hypot(before["std err"], model.se) if name in recording.AUTO else DRIFT * before["std err"]
        assert (change < limit).all()
    assert np.isfinite(fitted.draw_sample_splitting().fit(audit=False).summary[["coef", "std err"]]).all(axis=None)


@pytest.mark.parametrize("number", RELEASES)
@pytest.mark.parametrize("name", ["repeated splits", "clusters"])
def test_stored_results_go_on_working(number, name):
    refit = programs.model(on=opened(number, f"data: {name}"), n_rep=2, normalize_ipw=name != "clusters")
    refit.fit(audit=False)
    assert_equal(refit.coef, release(number)["tables"][name]["effects"]["coef"].to_numpy(), name)
    grid = opened(number, f"grid: {name}")
    fresh = refit.sensitivity(programs.pce.MeanDifference, delta1=[-9, 0])
    pd.testing.assert_frame_equal(grid.tipping_points(), fresh.tipping_points())
    assert grid.plot()[1].has_data()
    assert opened(number, f"formula: {name}").plot("a")[1].has_data()


@pytest.mark.parametrize("number", [2, 3])
def test_stored_results_of_the_later_designs_go_on_working(number):
    for name in ("grid of arms", "grid of shifts"):
        assert len(opened(number, name).tipping_points())
    for name in ("survival", "mediation", "bounds", "bounds of arms", "formula of arms"):
        figure, _ = opened(number, name).plot()
        assert figure.axes[0].has_data()


def test_stored_results_of_the_third_release_go_on_working():
    yardstick = release(3)["tables"]["parametric"]["yardstick"]
    assert_equal(opened(3, "grid with a yardstick").yardstick(), yardstick, "yardstick")
    for name in ("hazard ratio", "outcomes", "among other people", "effect curve", "regions", "grid of correlations"):
        figure, _ = opened(3, name).plot()
        assert figure.axes[0].has_data()
