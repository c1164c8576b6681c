"""The rules that keep the package's parts apart."""

import ast
import inspect
import runpy
from pathlib import Path

import pytest

import doubleml_pce
from doubleml_pce import PCEScore, datasets, learners
from doubleml_pce.scores.assumption import Assumption

PACKAGE = Path(doubleml_pce.__file__).parent
LAYERS = [
    "core",
    "data",
    "scores",
    "learners",
    "crossfit",
    "results",
    "analyses",
    "report",
    "designs",
    "model",
    "datasets",
    "__init__.py",
]
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
IMPORTS = [
    (path.parts[0], f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split("."))
    for path, tree in TREES.items()
    for node in ast.walk(tree)
    if isinstance(node, ast.Import | ast.ImportFrom)
    for alias in node.names
]


def test_imports_point_up_the_layers():
    rank = {layer: position for position, layer in enumerate(LAYERS)}
    assert all(layer in rank or layer[0] == "_" for layer, _ in IMPORTS)
    own = [(layer, name) for layer, name in IMPORTS if name[0] == "doubleml_pce"]
    downwards = [(layer, name) for layer, name in own if rank.get(name[1], -1) > rank.get(layer, 0)]
    # The record of a fit holds a design, so annotations may name its base class.
    assert [pair for pair in downwards if pair[1][1:] != ["designs", "base", "Design"]] == []


def test_scores_know_only_numpy():
    outside = {name[0] for layer, name in IMPORTS if layer == "scores"}
    assert not outside & {"pandas", "sklearn", "doubleml"}


def files_that_read(attributes):
    """Return the files that read an attribute with one of these names."""
    return {
        path.as_posix()
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in attributes and isinstance(node.ctx, ast.Load)
    }


def test_only_designs_and_the_constructors_ask_for_a_design():
    marks = {"attrition", "is_incomplete", "landmark", "entry_weights", "s_arm", "s_continuous", "s_values", "s_scores"}
    marks |= {"ordered", "survivors_only", "truncated", "is_risk"}
    # The sample records what was observed, and older pickles are given their features.
    allowed = ("designs/", "model/data.py", "model/study.py", "data/sample.py", "core/migrations/")
    allowed += ("model/visit_data.py", "model/visit_study.py")
    assert {path for path in files_that_read(marks) if not path.startswith(allowed)} == set()
    assert {path for path in files_that_read({"traits"}) if not path.startswith("designs/")} == {"analyses/base.py"}


def test_only_the_scores_know_how_a_row_is_weighted():
    readers = files_that_read({"ipw", "cell_weight", "outcome_weight", "residual", "r"})
    assert {path for path in readers if not path.startswith("scores/") and not path.endswith("residuals.py")} == set()


def test_an_analysis_never_warns():
    askers = {path.as_posix() for path, _ in calls("warn") if path.parts[0] in ("analyses", "designs")}
    assert askers == {"analyses/fitted.py"}


def test_every_refusal_has_a_code():
    assert [path for path, node in calls("RefusalError") if len(node.args) < 2] == []
    # The only other error is one of a developer, who gave two stored classes the same name.
    assert [path.name for path, _ in calls("TypeError", "ValueError")] == ["_stored.py"]


def test_one_module_imports_doublemls_private_parts():
    private = {layer for layer, name in IMPORTS if name[0] == "doubleml" and any(part[0] == "_" for part in name)}
    assert private == {"_upstream.py"}


def calls(*names):
    """Yield the file and the node of every call of one of these names in the package."""
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) in names:
                yield path, node


@pytest.mark.parametrize(
    "gone", ["doubleml.utils._checks._check_bootstrap", "doubleml.double_ml.DoubleML._format_header_str"]
)
def test_a_missing_private_part_is_explained(gone, monkeypatch):
    monkeypatch.delattr(gone)
    with pytest.raises(ImportError, match=rf"DoubleML .* lacks .*{gone.rpartition('.')[2]}.*pip install"):
        runpy.run_path(PACKAGE / "_upstream.py")


def documented_objects():
    """Yield each public function and class, and the methods of the classes whose methods are public."""
    for module in (doubleml_pce, datasets, learners):
        for name in module.__all__:
            public = getattr(module, name)
            yield public
            if inspect.isclass(public) and not issubclass(public, Assumption | PCEScore):
                for method_name, method in inspect.getmembers(public, inspect.isroutine):
                    is_ours = getattr(method, "__module__", None) and method.__module__.startswith("doubleml_pce")
                    if is_ours and method_name[0] != "_" and method_name != "tune":
                        yield method


def test_help_gives_the_parameters_the_result_and_an_example():
    lacking = []
    for public in documented_objects():
        needed = ["Examples"]
        if not inspect.isclass(public):
            arguments = [name for name in inspect.signature(public).parameters if name != "self"]
            needed += ["Returns", *arguments]
        lacking += [(public.__qualname__, word) for word in needed if word not in inspect.getdoc(public)]
    assert lacking == []
