"""Progress bars for long work."""

import os
import sys
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import Any, TypeVar

Item = TypeVar("Item")

#: Work that ends sooner than this many seconds shows no bar.
DELAY = 2.0
_settings = {"enabled": True}


def set_progress(enabled: bool) -> None:
    """Switch progress bars on or off.

    They are on by default, and appear in a terminal or a notebook once work has run for two seconds. Setting the
    environment variable ``TQDM_DISABLE`` switches them off too.

    Parameters
    ----------
    enabled : bool
        Whether bars are shown.

    Returns
    -------
    None
        The setting holds for the whole process.

    Examples
    --------
    >>> from doubleml_pce import set_progress
    >>> set_progress(False)
    >>> set_progress(True)
    """
    _settings["enabled"] = bool(enabled)


def tracked(items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    """Yield the items under a progress bar."""
    with progress_bar(total, description) as bar:
        for item in items:
            yield item
            bar.update()


def progress_bar(total: int, description: str) -> Any:
    """Return a tqdm bar that stays silent in logs."""
    from tqdm import tqdm

    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    notebook = hasattr(shell, "kernel")
    visible = notebook or (sys.stderr is not None and sys.stderr.isatty())
    shown = visible and _settings["enabled"] and not os.environ.get("TQDM_DISABLE")
    bar: Any = tqdm
    if shown and notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        bar = widget
    return bar(total=total, desc=description, delay=DELAY, leave=False, disable=not shown)
