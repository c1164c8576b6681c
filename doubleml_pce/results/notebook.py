"""Show a result in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from doubleml_pce.core.notes import Note

#: The background is translucent, so that the box suits light and dark themes.
_WARNING_STYLE = "border-left: 4px solid #d55e00; background: #d55e0022; padding: 0.4em 0.8em; max-width: 60em"


def html_tables(tables: Mapping[str, pd.DataFrame], notes: Sequence[str] = ()) -> str:
    """Render tables under their titles, with warnings above them and remarks below.

    Labels stay text: neither markup nor formulas.
    """
    warnings = [note for note in notes if isinstance(note, Note) and note.is_warning]
    remarks = [note for note in notes if note not in warnings]
    parts = [_warning(note) for note in warnings]
    for title, table in tables.items():
        parts.append(f"<p><b>{escape(title)}</b></p>")
        parts.append(table.to_html(float_format="{:.4g}".format, na_rep="", max_rows=60, border=0))
    if remarks:
        parts.append(f"<p><small>{'<br>'.join(map(escape, remarks))}</small></p>")
    html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
    return html.replace("$", "<span>$</span>")


def _warning(note: Note) -> str:
    return f'<p role="alert" style="{_WARNING_STYLE}"><b>Warning.</b> {escape(note)}</p>'
