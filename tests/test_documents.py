"""The code in the README, the manual and the examples runs, and prints what they show."""

import os
import re
import runpy
import zlib
from functools import cache
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from study import Study, effect
from threadpoolctl import threadpool_limits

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


@cache
def rounds_as_the_manual_does():
    """Say whether this machine's single precision is that of the outputs. Other rounding can tip a choice of "auto"."""
    values = np.random.default_rng(0).normal(0, 0.1, (200, 200)).astype(np.float32)
    with threadpool_limits(1):
        return zlib.crc32(np.exp(values @ values)) == 1338420873 and not os.environ.get("LOWEST")


def comparable(output):
    return (output if rounds_as_the_manual_does() else DECIMAL.sub("#", output)).split()


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_pages(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(path.read_text(encoding="utf-8")):
        exec(code, names)
        assert comparable(capsys.readouterr().out) == comparable(shown), code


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
