"""Write the manual's lists of refusals, notes and limits from the package's own declarations.

    python docs/_ext/declared.py

Each list stands in its page between two comments. A test checks that the pages are current.
"""

import ast
import re
import textwrap
from functools import cache
from pathlib import Path

import doubleml_pce
from doubleml_pce.analyses.base import ANALYSES
from doubleml_pce.core.limits import Limit

DOCS = Path(__file__).parents[1]
PAGES = [DOCS / "refusals.md", DOCS / "scaling.md"]
LIST = re.compile(r"(<!-- declared: (\w+) -->\n).*?(<!-- end -->)", re.S)


@cache
def source_nodes():
    """Return every node of the package's source, but for the migrations, which know the codes of earlier releases."""
    paths = [path for path in Path(doubleml_pce.__file__).parent.rglob("*.py") if path.parent.name != "migrations"]
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def called(node):
    """Return the name of the function that a node calls, if it is a call."""
    return getattr(node.func, "id", getattr(node.func, "attr", None)) if isinstance(node, ast.Call) else None


def symptoms():
    """Return the code and the heading of each kind of note. A remark has no heading."""
    declared = [ast.literal_eval(ast.Tuple(node.args)) for node in source_nodes() if called(node) == "Symptom"]
    return {(code, heading[0] if heading else None) for code, *heading in declared}


def refusal_codes():
    """Return the codes that are written out in a call of an error, or of a function that has an argument ``code``."""
    positions = {"RefusalError": 1, "WrongTypeError": 1}
    for node in source_nodes():
        if isinstance(node, ast.FunctionDef) and node.name != "__init__":
            names = [argument.arg for argument in node.args.args if argument.arg not in ("self", "cls")]
            if "code" in names and "RefusalError" in ast.unparse(node):
                positions[node.name] = names.index("code")
    codes = {"wrong_type"}
    for node in source_nodes():
        if (position := positions.get(called(node))) is not None:
            given = node.args[position : position + 1] + [word.value for word in node.keywords if word.arg == "code"]
            codes.update(*map(literals, given))
    return codes


def literals(node):
    """Return the texts that an expression can be, as far as they are written out."""
    if isinstance(node, ast.IfExp):
        return literals(node.body) | literals(node.orelse)
    return {node.value} if isinstance(node, ast.Constant) else set()


def explained(text):
    """Return the codes that begin a row of a table."""
    return set(re.findall(r"^\| `(\w+)` \|", text, re.M))


def as_table(heads, rows):
    lines = ["| " + " | ".join(cells) + " |" for cells in [heads, *rows]]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])


def as_paragraph(codes):
    return textwrap.fill(", ".join(f"`{code}`" for code in sorted(codes)) + ".", 120)


def analyses_table():
    """Analyses with the same demands share a row. A plot goes with its analysis."""
    demands = {}
    for analysis in sorted(ANALYSES, key=lambda analysis: analysis.name):
        if (analysis.needs or analysis.refuses) and "plot" not in analysis.name:
            needs, refuses = demands.setdefault(analysis.name, (set(), set()))
            needs.update(analysis.needs)
            refuses.update(analysis.refuses)
    sharing = {}
    for name, traits in demands.items():
        sharing.setdefault(tuple(", ".join(sorted(names)) for names in traits), []).append(f"`{name}()`")
    rows = [(", ".join(names), *traits) for traits, names in sharing.items()]
    return as_table(["analysis", "needs", "is refused with"], rows)


def limits_table():
    return as_table(["of", "at most"], [(limit.value[1], f"{limit.value[0]:,}") for limit in Limit])


def current(page):
    """Return the text of a page, with its lists as the code declares them."""
    text = page.read_text(encoding="utf-8")
    lists = {
        "analyses": analyses_table(),
        "limits": limits_table(),
        "refusals": as_paragraph(refusal_codes() - explained(text)),
        "remarks": as_paragraph({code for code, heading in symptoms() if heading is None} - explained(text)),
    }
    return LIST.sub(lambda found: f"{found[1]}\n{lists[found[2]]}\n\n{found[3]}", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(current(page), encoding="utf-8")
