"""The table for a paper."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import Any, cast

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.limits import Limit
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.intervals.levels import bound_names, check_level
from doubleml_pce.results.labels import index_of, stratum_index
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.tables.cells import Cells, capitalised
from doubleml_pce.results.tables.columns import bound_columns
from doubleml_pce.results.tables.latex import as_latex
from doubleml_pce.results.tables.lines import Line, cell_widths, lines_of, plain
from doubleml_pce.results.tables.naming import checked_labels
from doubleml_pce.results.tables.word import as_word

_MOST_DIGITS = 8
_UNKNOWN = Estimand("", "", None)


@dataclass(frozen=True, eq=False, repr=False)
class PaperTable(Stored):
    """A table of text, as :func:`paper_table` returns it. It prints, shows in a notebook, and writes itself.

    Attributes
    ----------
    cells : DataFrame
        The text of each cell. If the index has two levels, the first is a heading. Edits to it are written too.
    caption : str
        The title.
    notes : tuple of str
        The sentences under the table.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, paper_table
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> paper_table(pce, digits=2).cells.loc["compliers", "95 % CI"]
    '(0.04, 0.24)'
    """

    cells: pd.DataFrame
    caption: str
    notes: Sequence[str]

    def _parts(self) -> tuple[str, list[str], list[Line], str]:
        header = ["", *map(plain, self.cells.columns)]
        return plain(self.caption), header, lines_of(self.cells), plain(" ".join(self.notes))

    def to_latex(self, path: str | PathLike[str] | None = None) -> str:
        """Write the table as LaTeX, which needs the package booktabs and, beyond a page, longtable.

        Parameters
        ----------
        path : str or Path, optional
            A file to write, whose name ends in ``.tex``.

        Returns
        -------
        str
            The code. The labels are escaped, so they print as they were given.

        Examples
        --------
        >>> from doubleml_pce import paper_table, plan_study
        >>> plan = plan_study(shares={"compliers": 1}, effect=0.3, power=0.8)
        >>> "compliers & 349 &" in paper_table(plan).to_latex()
        True
        """
        code = as_latex(*self._parts())
        if path is not None:
            _checked_path(path, ".tex").write_text(code, encoding="utf-8")
        return code

    def to_word(self, path: str | PathLike[str] | None = None) -> Any:
        """Write the table as a Word document. It needs the package python-docx.

        Parameters
        ----------
        path : str or Path, optional
            A file to write, whose name ends in ``.docx``. A file of that name is replaced.

        Returns
        -------
        docx.Document
            The document.

        Examples
        --------
        >>> from doubleml_pce import paper_table, plan_study
        >>> plan = plan_study(shares={"compliers": 1}, effect=0.3, power=0.8)
        >>> paper_table(plan).to_word().tables[0].cell(1, 1).text
        '349'
        """
        file = None if path is None else _checked_path(path, ".docx")
        document = as_word(*self._parts())
        if file is not None:
            document.save(str(file))
        return document

    def __repr__(self) -> str:
        caption, header, lines, notes = self._parts()
        lines = [Line(header), *lines]
        rows = [["  " * line.is_indented + line.cells[0], *line.cells[1:]] for line in lines]
        widths = cell_widths(lines)
        text = ["  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip() for name, *rest in rows]
        return "\n".join(filter(None, [caption, *text, fill(notes, 100)]))

    def _repr_html_(self) -> str:
        caption, header, lines, notes = self._parts()
        rows = []
        for line in lines:
            name, *values = map(escape, line.cells)
            if line.is_heading:
                rows.append(f'<td colspan="{len(header)}" style="text-align: left"><i>{name}</i></td>')
            else:
                first = f'<td style="text-align: left; padding-left: {0.5 + line.is_indented}em">{name}</td>'
                rows.append(first + "".join(f'<td style="text-align: right">{value}</td>' for value in values))
        head = "".join(f'<th style="text-align: right">{escape(heading)}</th>' for heading in header)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        html = f"<p><b>{escape(caption)}</b></p>{table}<p><small>{escape(notes)}</small></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'.replace("$", "<span>$</span>")


def paper_table(
    result: Any,
    *,
    labels: Mapping[Any, str] | None = None,
    level: float = 0.95,
    digits: int | None = None,
    caption: str | None = None,
) -> PaperTable:
    """Lay out any result as a table for Word or LaTeX.

    Effects get one row a stratum or group, with its share, each arm's mean, the difference or ratio, its interval and
    its p-value. Those are the numbers of ``summary``. The notes name the sample, its design and any warnings.

    Parameters
    ----------
    result : a fitted model, any of its results, or a dict of these
        The entries of a dict stand one below the other, each under its key.
    labels : dict, optional
        Your words, as for ``report``. A key is a column, a pair (column, value), or a stratum.
    level : float
        The confidence level.
    digits : int, optional
        The number of decimals. By default, as many as show two digits of the standard errors.
    caption : str, optional
        The title. By default, that of the result.

    Returns
    -------
    PaperTable
        The table, with ``to_word(path)`` and ``to_latex(path)``.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE, paper_table
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> labels = {"lwage": "log wage", "nearc4": "a college nearby", ("nearc4", 0): "far", ("nearc4", 1): "near"}
    >>> table = paper_table(pce, labels=labels)
    >>> table.caption
    'Effect of a college nearby on log wage'
    >>> list(table.cells.columns)
    ['Share, %', 'Mean, far', 'Mean, near', 'Difference', '95 % CI', 'p']
    """
    labels = checked_labels(labels)
    level = check_level(level)
    if digits is not None and not (isinstance(digits, int | np.integer) and 0 <= digits <= _MOST_DIGITS):
        message = f"digits must be a whole number from 0 to {_MOST_DIGITS}, but is {digits!r}."
        raise RefusalError(message, "bad_argument")
    results = _by_heading(result)
    blocks = {key: Cells(_published(each, level), labels, level, digits) for key, each in results.items()}

    names = []
    tables = []
    for key, block in blocks.items():
        above = [] if key is None else [labels.get(key, str(key))]
        names += [(", ".join([*above, *headings]), name) for headings, name in block.rows()]
        tables.append(pd.DataFrame(block.columns()))
    headings = [heading for heading, _ in names]
    index = index_of(names, [None, None]) if any(headings) else pd.Index([name for _, name in names])
    cells = pd.concat(tables)[_merged_order(tables)].fillna("").set_axis(index)
    # The rows under one heading stand together.
    cells = cells.iloc[np.argsort(pd.Index(headings).factorize()[0], kind="stable")]
    titles = {block.title for block in blocks.values()}
    if caption is None:
        caption = capitalised(titles.pop()) if len(titles) == 1 else ""
    return PaperTable(cells, caption, _notes(blocks, labels))


def _by_heading(result: Any) -> dict[Any, Any]:
    """Return the results of a dict by their keys, and a single one under None."""
    if not isinstance(result, Mapping):
        return {None: result}
    if not result:
        raise RefusalError("The dict of results is empty. Give it at least 1.", "bad_argument")
    if all(isinstance(entry, list) and all(isinstance(ends, tuple) for ends in entry) for entry in result.values()):
        # These are robust confidence sets, which get a row for each of their pieces.
        pieces = [(stratum, *ends) for stratum, entry in result.items() for ends in entry]
        strata = stratum_index([stratum for stratum, _, _ in pieces])
        return {None: pd.DataFrame([ends for _, *ends in pieces], index=strata, columns=["from", "to"])}
    return dict(result)


def _merged_order(tables: list[pd.DataFrame]) -> list[str]:
    """Return all headings. One that earlier tables lack goes before the next of its own table that they have."""
    order: list[str] = []
    for table in tables:
        position = len(order)
        for heading in reversed(table.columns):
            if heading not in order:
                order.insert(position, heading)
            position = order.index(heading)
    return order


def _notes(blocks: dict[Any, Cells], labels: Mapping[Any, str]) -> tuple[str, ...]:
    """Return the notes that all results have, and then those of each under its heading."""
    by_key = {key: dict.fromkeys(block.notes()) for key, block in blocks.items()}
    first, *others = by_key.values()
    notes = [note for note in first if all(note in of_other for of_other in others)]
    own = {key: " ".join(note for note in found if note not in notes) for key, found in by_key.items()}
    return (*notes, *(f"{labels.get(key, key)}: {text}" for key, text in own.items() if text))


def _published(result: Any, level: float) -> Published:
    """Return what the table needs of a result, with its intervals at the level."""
    if isinstance(result, pd.Series):
        result = result.to_frame()
    if not isinstance(result, Publishable | pd.DataFrame):
        raise WrongTypeError(
            f"paper_table takes a fitted model, one of its results, or a dict of these, not a {type(result).__name__}. "
            "To put several in one table, name each: {'Main analysis': pce, 'Adjusted': other}."
        )
    published = result._published if isinstance(result, Publishable) else Published(result, _UNKNOWN)
    summary = published.summary
    if summary.empty:
        raise RefusalError("The result is empty, so there is nothing to put in a table.", "no_rows")
    Limit.TABLE_ROWS.require(len(summary), "The table")
    bounds = bound_columns(summary)
    if bounds in ([], bound_names(level)):
        return published
    if isinstance(result, pd.DataFrame):
        given = float(str(bounds[1]).removesuffix(" %")) - float(str(bounds[0]).removesuffix(" %"))
        message = f"This table holds its intervals at {given:g} % only. Pass level={given / 100:g}."
        raise RefusalError(message, "bad_argument")
    at_level = summary.copy()
    at_level[bounds] = cast(Any, result).confint(level=level).to_numpy()
    return published._replace(summary=at_level)


def _checked_path(path: str | PathLike[str], suffix: str) -> Path:
    """Refuse a name with another ending, which could be that of the user's data."""
    file = Path(path).expanduser()
    if file.suffix.lower() != suffix:
        message = f"The file's name must end in {suffix}, but is {file.name!r}. Use {file.stem + suffix!r}."
        raise RefusalError(message, "bad_argument")
    return file
