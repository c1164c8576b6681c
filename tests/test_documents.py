"""The code in the README, the manual and the examples runs, and prints what they show."""

import re
import runpy
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from study import Study, effect

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
#: A block of Python, and the block of text that directly follows it, if any.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
DECIMAL = re.compile(r"-?\d+\.\d+")
PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if b"```python" in path.read_bytes()]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    NotebookClient(notebook, timeout=300).execute()


def assert_as_shown(printed, shown, code):
    """A decimal may be off in its last digit or its fifth, since "auto" uses single precision and processors differ."""
    assert DECIMAL.sub("#", printed).split() == DECIMAL.sub("#", shown).split(), code
    for found, expected in zip(DECIMAL.findall(printed), DECIMAL.findall(shown), strict=True):
        digits = min(len(expected.partition(".")[2]), 5)
        assert float(found) == pytest.approx(float(expected), abs=1.5 * 10**-digits, rel=1e-4), code


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_pages(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(path.read_text(encoding="utf-8")):
        exec(code, names)
        assert_as_shown(capsys.readouterr().out, shown, code)


def test_the_demo(capsys):
    runpy.run_path(ROOT / "examples/demo.py")
    assert re.search(r"Fit Summary.*compliers +0\.1.*Shares.*compliers +0\.1", capsys.readouterr().out, re.S)


def test_the_papers_simulation():
    script = runpy.run_path(ROOT / "examples/paper_simulation.py")
    errors = script["simulate"](runs=2, n_jobs=1)
    assert errors.shape == (8 * 3 * 2, 9)
    assert len(script["plot"](errors).axes) == 24


def test_the_baselines_are_right_in_a_randomized_trial_with_right_models():
    baselines = runpy.run_path(ROOT / "examples/paper_simulation.py")["baselines"]
    study = Study()
    study.table["z"] = study.table["lot1"] % 2
    for name in "sy":
        study.table[name] = np.choose(study.table["z"], [study.table[f"{name}{z}"] for z in (0, 1)])
    pce = study.model().fit()
    found = baselines(pce._dml_data, pce.principal_scores)
    np.testing.assert_allclose(found.T, [study.means(pce.strata, effect)] * 2, atol=1e-6)
