"""Progress bars for long work."""

import os
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")

#: Work that ends sooner than this many seconds shows no bar.
DELAY = 2.0
_settings = {"enabled": True}


def set_progress(enabled: bool) -> None:
    """Switch progress bars on or off.

    They are on by default, and appear once work has run for two seconds: in a terminal, or in a notebook that has
    ipywidgets. Setting the environment variable ``TQDM_DISABLE`` switches them off too.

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
    is_wanted = _settings["enabled"] and not os.environ.get("TQDM_DISABLE")
    # With None, tqdm shows a bar only in a terminal or as a notebook's widget.
    return tqdm(total=total, desc=description, delay=DELAY, leave=False, disable=None if is_wanted else True)
