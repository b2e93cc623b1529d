"""The summary on one A4 sheet, made without a browser."""

import io
from functools import cache
from html import escape
from typing import Any

from reportlab import rl_config
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.units import mm
from reportlab.pdfbase.pdfmetrics import registerFont, registerFontFamily
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Flowable, Frame, Image, KeepInFrame, Paragraph, Spacer, Table

from bids_mrfparc.derivatives.areas import COLORS
from bids_mrfparc.reports.panels import FONTS

from .content import NOTICE, Summary
from .pictures import Strip

_MARGIN = 10 * mm
_WIDTH, _HEIGHT = A4[0] - 2 * _MARGIN, A4[1] - 2 * _MARGIN
_INK, _GREY, _RULE, _CARE = "#1c2530", "#55616e", "#d9dee4", "#fff1d6"


def summary_pdf(summary: Summary) -> bytes:
    _register_fonts()
    rl_config.useA85 = False  # Pictures as text would be larger, and take half a second.
    stream = io.BytesIO()
    canvas = Canvas(stream, A4, invariant=True, initialFontName="Sans")
    canvas.setTitle(f"{summary.title}: summary")
    lesion = f"<b>{escape(summary.lesion)}.</b><br/>{escape(summary.headline)}"
    parts = [
        _text(f"<b>{escape(summary.title)}</b>", 16),
        _text(f"<b>{NOTICE}</b>", 8, "#a3261a"),
        _text(escape(summary.made), 7.5, _GREY, after=2 * mm),
        _text(lesion, 10.5, after=1.5 * mm),
        _picture(summary.planes),
        _picture(summary.areas),
        Spacer(0, 1 * mm),
        _text(escape(summary.caption), 7, _GREY, after=1.5 * mm),
        _areas(summary),
        Spacer(0, 2 * mm),
        *(
            _text(f"<b>{escape(f'{one.title}: {one.value}.')}</b> {escape(one.detail)}", 9.5)
            for one in summary.findings
        ),
        Spacer(0, 2.5 * mm),
        _text("<b>What limits trust</b>", 10.5, after=1 * mm),
        _limits(summary),
        Spacer(0, 2 * mm),
        _text(escape(summary.small_print), 7, _GREY),
    ]
    if summary.mask:
        parts.append(_text(f"Lesion mask: {escape(summary.mask)}", 7, _GREY))
    sheet = Frame(_MARGIN, _MARGIN, _WIDTH, _HEIGHT, 0, 0, 0, 0)
    sheet.addFromList([KeepInFrame(_WIDTH, _HEIGHT, parts, mode="shrink")], canvas)
    canvas.save()
    return stream.getvalue()


def _areas(summary: Summary) -> Table:
    cells = [[_text(title, 7.5, _GREY) for title in summary.columns]]
    for row in summary.rows:
        swatch = f'<font color="{COLORS[row.name]}">■</font>'
        notes = escape("; ".join(row.notes))
        caveats = "".join(f'<br/><font size="8">{caveat}</font>' for caveat in row.caveats)
        cells.append(
            [
                _text(f"{swatch} <b>{row.name.capitalize()}</b>", 9.5),
                _text(f"<b>{escape(row.distance)}</b> {_aside(row.side)}{caveats}", 9.5),
                _text(row.evidence, 8.5),
                _text(f"<b>{row.certainty}</b> {_aside(notes)}", 8.5),
            ]
        )
    return _table(cells, (14, 38, 12, 36), [False, *(row.needs_care for row in summary.rows)])


def _limits(summary: Summary) -> Table:
    cells: list[list[Any]] = [
        [_text(f"<b>{'⚠ ' if one.serious else ''}{one.topic}</b>", 8), _text(escape(one.text), 8)]
        for one in summary.limits
    ]
    if summary.warnings:
        warnings = [_text(f"• {escape(text)}", 7.5) for text in summary.warnings]
        cells.append([_text("<b>Warnings</b>", 8), warnings])
    return _table(cells, (16, 84), [limit.serious for limit in summary.limits])


def _table(cells: list[list[Any]], percents: tuple[int, ...], marked: list[bool]) -> Table:
    every = (0, 0), (-1, -1)
    style: list[Any] = [
        ("FONTNAME", *every, "Sans"),
        ("VALIGN", *every, "TOP"),
        ("LINEBELOW", *every, 0.5, _RULE),
        *((side, *every, 2.5) for side in ("TOPPADDING", "BOTTOMPADDING", "LEFTPADDING")),
        *(("BACKGROUND", (0, i), (-1, i), _CARE) for i, mark in enumerate(marked) if mark),
    ]
    # Given in percent, a shrunken sheet's rows would be too low for their text.
    return Table(cells, [_WIDTH * percent / 100 for percent in percents], style=style)


def _text(markup: str, size: float, color: str = _INK, after: float = 0) -> Paragraph:
    style = ParagraphStyle(
        "", fontName="Sans", fontSize=size, leading=1.25 * size, textColor=color, spaceAfter=after
    )
    return Paragraph(markup, style)


def _aside(markup: str) -> str:
    return f'<font size="7.5" color="{_GREY}">{markup}</font>'


def _picture(strip: Strip) -> Flowable:
    return Image(io.BytesIO(strip.png), _WIDTH, _WIDTH * strip.height / strip.width)


@cache
def _register_fonts() -> None:
    """Matplotlib's, since the fonts that every reader has know only western letters."""
    registerFont(TTFont("Sans", FONTS / "DejaVuSans.ttf"))
    registerFont(TTFont("SansBold", FONTS / "DejaVuSans-Bold.ttf"))
    registerFontFamily("Sans", "Sans", "SansBold")
