"""Write a table as LaTeX. It needs the package booktabs, and longtable if it has many rows."""

from textwrap import wrap

from doubleml_pce.results.tables.lines import Line, cell_widths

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
#: In points: the width of an article's text, the margins of a column, and the least room that is left for the names.
_TEXT_WIDTH = 345
_MARGINS = 6
_LEAST_FOR_NAMES = 75
#: About how many points a letter takes in each size.
_LETTERS = {r"\small": 4.6, r"\footnotesize": 4.25, r"\scriptsize": 3.9}
_LEAST_FOR_HEADING = 8


def escaped(text: str) -> str:
    """Return LaTeX that prints the text."""
    return text.translate(_ESCAPES)


def as_latex(caption: str, header: list[str], lines: list[Line], notes: str) -> str:
    """Return a float, or a table that breaks across pages."""
    widths = cell_widths(lines)
    headings = [
        wrap(text, max(width, _LEAST_FOR_HEADING), break_long_words=False) or [""]
        for text, width in zip(header, widths, strict=True)
    ]
    widths = [max(width, *map(len, words)) for width, words in zip(widths, headings, strict=True)]
    size, first = _size_and_first_column(widths)
    columns = f"@{{}}{first}{'r' * (len(header) - 1)}@{{}}"
    setup = size + rf"\setlength{{\tabcolsep}}{{{_MARGINS // 2}pt}}"
    head = [r"\toprule", " & ".join(map(_stacked, headings)) + r" \\", r"\midrule"]
    body = [_line(line, is_first=position == 0, wraps=first != "l") for position, line in enumerate(lines)]
    title = [rf"\caption{{{escaped(caption)}}}"] if caption else []
    below = [rf"\par\smallskip\noindent\parbox{{\linewidth}}{{\footnotesize {escaped(notes)}}}"] if notes else []
    if len(lines) > _MOST_ON_A_PAGE:
        opening = [rf"\begingroup{setup}", rf"\begin{{longtable}}{{{columns}}}", *(rf"{line} \\" for line in title)]
        table = [*opening, *head, r"\endfirsthead", *head, r"\endhead", *body, r"\bottomrule", r"\end{longtable}"]
        return "\n".join([r"% \usepackage{booktabs, longtable}", *table, *below, r"\endgroup", ""])
    opening = [r"\begin{table}[htbp]", r"\centering", *title, r"\smallskip", setup, rf"\begin{{tabular}}{{{columns}}}"]
    table = [*opening, *head, *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join([r"% \usepackage{booktabs}", *table, *below, r"\end{table}", ""])


def _size_and_first_column(widths: list[int]) -> tuple[str, str]:
    """Return the largest size in which columns of so many letters fit, and the column of names, which may wrap."""
    for size, letter in _LETTERS.items():
        taken = round(sum(width * letter + _MARGINS for width in widths[1:]))
        if taken + widths[0] * letter <= _TEXT_WIDTH:
            return size, "l"
        if taken + _LEAST_FOR_NAMES <= _TEXT_WIDTH:
            return size, rf"p{{\dimexpr\linewidth-{taken}pt\relax}}"
    return size, f"p{{{max(_TEXT_WIDTH - taken, _LEAST_FOR_NAMES * 2 // 3)}pt}}"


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
