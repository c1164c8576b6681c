"""Link code in the manual's text, such as ``bounds()`` or ``MeanRatio``, to its entry in the API reference.

So the pages need no Sphinx roles, and read as well in the repository as on the site.
"""

import inspect
import re

from docutils import nodes
from sphinx.addnodes import pending_xref

import doubleml_pce
from doubleml_pce import datasets, learners

#: If two classes have a method of one name, the link goes to the earlier one.
CLASSES = ["DoubleMLPCE", "Estimates", "Sensitivity", "Projection", "DoubleMLPCEData"]
CODE = re.compile(r"(?:pce\.|DoubleMLPCEData\.)?(?P<name>\w+)(?:\(.*\))?")
#: These words mostly mean an argument or a column.
AMBIGUOUS = {"strata", "df", "coef", "n_rep", "random_state", "normalize_ipw", "balance_ipw", "x_cols", "arms"}


def targets():
    """Return the full name of each public name."""
    found = {}
    for class_name in reversed(CLASSES):
        for name, member in inspect.getmembers(getattr(doubleml_pce, class_name)):
            function = member.fget if isinstance(member, property) else member
            if name[0] != "_" and getattr(function, "__module__", "").startswith("doubleml_pce"):
                found[name] = f"doubleml_pce.{class_name}.{name}"
    for module in (doubleml_pce, datasets, learners):
        found |= {name: f"{module.__name__}.{name}" for name in module.__all__}
    return {name: target for name, target in found.items() if name not in AMBIGUOUS}


TARGETS = targets()


def add_links(app, doctree):
    if app.env.docname.startswith("api"):
        return
    for literal in list(doctree.findall(nodes.literal)):
        code = CODE.fullmatch(literal.astext())
        is_plain_text = not isinstance(literal.parent, nodes.reference | nodes.title | nodes.inline | pending_xref)
        if code and code["name"] in TARGETS and is_plain_text:
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=TARGETS[code["name"]])
            link["refdoc"] = app.env.docname
            literal.replace_self(link)
            link += literal


def setup(app):
    app.connect("doctree-read", add_links)
    return {"parallel_read_safe": True}
