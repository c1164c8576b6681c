"""Write a table as LaTeX. It needs the package booktabs, and longtable if it has many rows."""

from textwrap import wrap

from doubleml_pce.results.tables.lines import Line

_ESCAPES = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    # After the end of a line, LaTeX would read these as its options.
    | {mark: f"{{{mark}}}" for mark in "[*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", '"': "''", "`": "{`}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "\N{MINUS SIGN}": "$-$", "∞": r"$\infty$", "→": r"$\rightarrow$"}
    | {"≤": r"$\leq$", "≥": r"$\geq$", "†": r"$^\dagger$", "‡": r"$^\ddagger$"}
)
#: A table with more lines may not fit a page.
_MOST_ON_A_PAGE = 36
#: About so many small letters fit the width of an article's text, and each column takes so many more for its margins.
_LETTERS_A_LINE = 76
_MARGIN = 2
_LEAST_FOR_NAMES = 16
_LEAST_FOR_HEADING = 10


def escaped(text: str) -> str:
    """Return LaTeX that prints the text."""
    return text.translate(_ESCAPES)


def as_latex(caption: str, header: list[str], lines: list[Line], notes: str) -> str:
    """Return a float, or a table that breaks across pages."""
    rows = [line for line in lines if not line.is_heading]
    widths = [max(len(line.cells[position]) for line in rows) for position in range(len(header))]
    headings = [wrap(text, max(width, _LEAST_FOR_HEADING)) or [""] for text, width in zip(header, widths, strict=True)]
    taken = sum(max(width, *map(len, words)) + _MARGIN for width, words in zip(widths[1:], headings[1:], strict=True))
    room = max(_LETTERS_A_LINE - taken, _LEAST_FOR_NAMES)
    first = "l" if widths[0] + _MARGIN <= room else rf"p{{{room / _LETTERS_A_LINE:.2f}\linewidth}}"
    columns = f"@{{}}{first}{'r' * (len(header) - 1)}@{{}}"
    size = r"\small" if taken + _LEAST_FOR_NAMES <= _LETTERS_A_LINE else r"\scriptsize"
    setup = size + r"\setlength{\tabcolsep}{4pt}"
    head = [r"\toprule", " & ".join(map(_stacked, headings)) + r" \\", r"\midrule"]
    body = [_line(line, is_first=position == 0, wraps=first != "l") for position, line in enumerate(lines)]
    title = [rf"\caption{{{escaped(caption)}}}"] if caption else []
    below = [rf"\par\smallskip\noindent\parbox{{\linewidth}}{{\footnotesize {escaped(notes)}}}"] if notes else []
    if len(lines) > _MOST_ON_A_PAGE:
        opening = [rf"\begingroup{setup}", rf"\begin{{longtable}}{{{columns}}}", *(rf"{line} \\" for line in title)]
        table = [*opening, *head, r"\endfirsthead", *head, r"\endhead", *body, r"\bottomrule", r"\end{longtable}"]
        return "\n".join([r"% \usepackage{booktabs, longtable}", *table, *below, r"\endgroup", ""])
    opening = [r"\begin{table}[htbp]", r"\centering", *title, setup, rf"\begin{{tabular}}{{{columns}}}"]
    table = [*opening, *head, *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join([r"% \usepackage{booktabs}", *table, *below, r"\end{table}", ""])


def _stacked(words: list[str]) -> str:
    if len(words) == 1:
        return escaped(words[0])
    return r"\begin{tabular}[b]{@{}r@{}}" + r" \\ ".join(map(escaped, words)) + r"\end{tabular}"


def _line(line: Line, is_first: bool, wraps: bool) -> str:
    name, *values = map(escaped, line.cells)
    if line.is_heading:
        space = "" if is_first else r"\addlinespace "
        return rf"{space}\multicolumn{{{len(line.cells)}}}{{@{{}}l}}{{\emph{{{name}}}}} \\*"
    indent = r"\hspace*{1em}" if line.is_indented else ""
    wrapping = rf"\raggedright\hangindent={1 + line.is_indented}em " if wraps else ""
    return " & ".join([wrapping + indent + name, *values]) + r" \\"
