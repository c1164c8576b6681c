"""Write a table into a Word document, with the three rules that journals use."""

from typing import Any

import numpy as np

from doubleml_pce.results.tables.lines import Line, cell_widths

_FONT = "Times New Roman"
#: In points: the largest and the smallest letters, the width between margins of an inch on A4 paper, the margins of a
#: cell, and the least room that is left for the names.
_LARGEST = 10
_SMALLEST = 6
_TEXT_WIDTH = 451
_MARGINS = 11
_LEAST_FOR_NAMES = 80
#: A digit takes half the size of the font, and most letters less.
_LETTER = 0.52


def as_word(caption: str, header: list[str], lines: list[Line], notes: str) -> Any:
    """Return a new python-docx document with the caption, the table and its notes."""
    try:
        import docx
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("Writing for Word needs python-docx: pip install python-docx", name="docx") from error
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    document = docx.Document()
    document.styles["Normal"].font.name = _FONT
    size, widths = _size_and_widths(header, lines)
    section = document.sections[0]
    section.left_margin = section.right_margin = Pt(72)
    if sum(widths) > _TEXT_WIDTH + 1:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    if caption:
        paragraph = document.add_paragraph()
        paragraph.add_run(caption).bold = True
        paragraph.paragraph_format.keep_with_next = True
    table = document.add_table(rows=0, cols=len(header))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)

    for position, line in enumerate([Line(header), *lines]):
        row = table.add_row()
        cells = row.cells
        if line.is_heading:
            cells = [cells[0].merge(cells[-1])]
        for number, (cell, text) in enumerate(zip(cells, line.cells, strict=False)):
            [paragraph] = cell.paragraphs
            run = paragraph.add_run(text)
            run.font.size = Pt(size)
            run.italic = line.is_heading
            style = paragraph.paragraph_format
            style.space_before = style.space_after = Pt(2)
            style.line_spacing = 1
            style.keep_with_next = line.is_heading or position == 0
            style.alignment = WD_ALIGN_PARAGRAPH.RIGHT if number else WD_ALIGN_PARAGRAPH.LEFT
            style.left_indent = Pt(9 * (line.is_indented and number == 0))
            _rule(cell, top=8 * (position == 0), bottom=4 * (position == 0) + 8 * (position == len(lines)))
        if position == 0:
            _head(row)
    if notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(notes).font.size = Pt(size - 1)
        paragraph.paragraph_format.space_before = Pt(4)
    return document


def _size_and_widths(header: list[str], lines: list[Line]) -> tuple[float, list[float]]:
    """Return the size of the letters and the widths of the columns, so that no number and no word is broken."""
    in_words = [max(map(len, heading.split()), default=0) for heading in header]
    letters = np.maximum(cell_widths(lines), in_words) * _LETTER
    fitting = (_TEXT_WIDTH - _LEAST_FOR_NAMES - _MARGINS * len(letters[1:])) / max(letters[1:].sum(), 1)
    size = float(np.clip(np.floor(2 * fitting) / 2, _SMALLEST, _LARGEST))
    widths = letters * size + _MARGINS
    widths[0] = min(widths[0], max(_TEXT_WIDTH - widths[1:].sum(), _LEAST_FOR_NAMES))
    return size, list(widths + max(_TEXT_WIDTH - widths.sum(), 0) / len(widths))


def _rule(cell: Any, **eighths_of_a_point: int) -> None:
    """Draw lines along some sides of a cell."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    sides = "".join(f'<w:{side} w:val="single" w:sz="{size}"/>' for side, size in eighths_of_a_point.items() if size)
    if sides:
        cell._tc.get_or_add_tcPr().append(parse_xml(f"<w:tcBorders {nsdecls('w')}>{sides}</w:tcBorders>"))


def _head(row: Any) -> None:
    """Repeat a row on every page, with its text at the foot of its cells."""
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
    from docx.oxml import OxmlElement

    row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    for cell in row.cells:
        cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
