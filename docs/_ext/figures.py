"""Run each page's Python blocks while the site is built, and show the figures that they draw below them."""

import base64
import contextlib
import io
import os
import tempfile

import matplotlib
from docutils import nodes

matplotlib.use("Agg")


def add_figures(app, doctree):
    source = app.env.doc2path(app.env.docname)
    if not str(source).endswith(".md"):
        return
    blocks = [block for block in doctree.findall(nodes.literal_block) if block.get("language") == "python"]
    # Whatever follows the last figure need not be run.
    while blocks and "plot" not in blocks[-1].astext():
        blocks.pop()
    names = {}
    with in_scratch_folder(), contextlib.redirect_stdout(io.StringIO()):
        for block in blocks:
            exec(block.astext(), names)
            figures = [*matplotlib_figures(), *plotly_figures(names)]
            position = block.parent.index(last_of_example(block)) + 1
            block.parent[position:position] = [nodes.raw("", html, format="html") for html in figures]


@contextlib.contextmanager
def in_scratch_folder():
    start = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(start)


def last_of_example(block):
    """Return the block that shows what the code prints, or the code itself if it prints nothing."""
    following = block.next_node(descend=False, siblings=True)
    is_output = isinstance(following, nodes.literal_block) and following.get("language") == "text"
    return following if is_output else block


def matplotlib_figures():
    import matplotlib.pyplot as plt

    for number in plt.get_fignums():
        drawing = io.BytesIO()
        plt.figure(number).savefig(drawing, format="svg", metadata={"Date": None})
        plt.close(number)
        source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
        yield f'<p><img src="{source}" alt="The figure that the code above draws"></p>'


def plotly_figures(names):
    """plotly keeps no list of its figures, so a page calls its one ``figure``."""
    if "figure" in names:
        yield names.pop("figure").to_html(full_html=False, default_height="480px")


def setup(app):
    app.connect("doctree-read", add_figures)
    return {"parallel_read_safe": True}
