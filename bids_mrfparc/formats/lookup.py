"""Names and colours of an atlas's labels, from a BIDS TSV, a CSV or a FreeSurfer table."""

import re
from pathlib import Path

from bids_mrfparc.errors import refusal

from .tables import read_table
from .text import read_text

_INDEX = ("index", "id", "label_id", "roi_label", "value", "number", "label")
_NAME = ("name", "label_name", "roi_name", "network", "region", "label")
_FREESURFER_ROW = re.compile(r"\s*(\d+)\s+(\S.*?)\s+(\d+)\s+(\d+)\s+(\d+)\s+\d+\s*")

Lookup = dict[int, tuple[str, str | None]]


def read_lookup(path: Path) -> Lookup:
    """Each label's name, and its colour as #rrggbb if the file gives one."""
    lines = [
        line
        for line in read_text(path).split("\n")
        if line.strip() and not line.lstrip().startswith("#")
    ]
    rows = [_FREESURFER_ROW.fullmatch(line) for line in lines]
    entries: list[tuple[int, str, str | None]]
    if rows and all(rows):
        entries = [
            (int(row[1]), row[2], _hex([int(c) for c in row.groups()[2:]])) for row in rows if row
        ]
    else:
        entries = _from_table(path)
    lookup = {index: (name, color) for index, name, color in entries}
    if len(lookup) < len(entries):
        raise refusal(
            "the atlas's table lists a label twice.", "Give each label one row.", file=path
        )
    return lookup


def _from_table(path: Path) -> list[tuple[int, str, str | None]]:
    table = read_table(path, (_INDEX + _NAME).__contains__, "the columns index and name")
    index_column = next((name for name in _INDEX if name in table), "index")
    name_column = next((name for name in _NAME if name in table and name != index_column), "name")
    indices = table.numbers(index_column)
    if (indices % 1).any():
        raise table.fault(
            int((indices % 1).argmax()), index_column, "is not a whole number", "Correct that cell."
        )
    colors: list[str | None] = [None] * len(table)
    if column := next((name for name in ("color", "colour") if name in table), None):
        colors = [_color(cell) for cell in table.text(column)]
    elif all(channel in table for channel in "rgb"):
        colors = [_hex(list(rgb)) for rgb in zip(*map(table.numbers, "rgb"), strict=True)]
    return list(zip(map(int, indices), table.text(name_column), colors, strict=True))


def _color(cell: str) -> str | None:
    match = re.fullmatch(r"#?([0-9a-f]{6})([0-9a-f]{2})?", cell.lower())
    return f"#{match[1]}" if match else None


def _hex(rgb: list[float] | list[int]) -> str:
    return "#" + "".join(f"{min(max(int(channel), 0), 255):02x}" for channel in rgb)
