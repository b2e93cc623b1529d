"""The reader for every table, however a spreadsheet or an editor saved it."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mrfparc.errors import InputError, refusal

from .text import read_text

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "none"})

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_DOTTED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?")
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\u200b\ufeff]")
_HEADER_WITHIN = 20


@dataclass
class Table:
    """A table's cells as text. `lines` gives each row's line in the file."""

    path: Path
    columns: list[str]
    rows: list[list[str]]
    lines: list[int]

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def __len__(self) -> int:
        return len(self.rows)

    def text(self, column: str) -> list[str]:
        """A column's cells, without invisible characters or doubled spaces."""
        if self.columns.count(column) != 1:
            raise refusal(
                f"a table needs exactly one column named {column!r}.",
                "Correct its header row.",
                file=self.path,
                columns=", ".join(self.columns[:20]),
            )
        position = self.columns.index(column)
        return [" ".join(_INVISIBLE.sub("", row[position]).split()) for row in self.rows]

    def numbers(self, column: str, may_lack: np.ndarray | bool = False) -> np.ndarray:
        """A column of finite numbers. The rows in `may_lack` may be n/a, which gives NaN."""
        values = np.full(len(self), np.nan)
        optional = np.broadcast_to(may_lack, len(self))
        for i, cell in enumerate(self.text(column)):
            if cell.lower() in MISSING:
                if not optional[i]:
                    raise self.fault(
                        i, column, "has no value", "Fill it in, or make the table again."
                    )
                continue
            plain = self._with_decimal_point(
                re.sub(r"[\s'’]", "", cell).replace("−", "-"), i, column
            )
            if not _NUMBER.fullmatch(plain) or not np.isfinite(float(plain)):
                raise self.fault(
                    i, column, f"holds {cell!r}, which is not a number", "Correct that cell."
                )
            values[i] = float(plain)
        return values

    def fault(self, row: int, column: str, cause: str, fix: str) -> InputError:
        """A refusal that points at one cell."""
        return refusal(f"column {column!r} {cause} on line {self.lines[row]}.", fix, file=self.path)

    def _with_decimal_point(self, cell: str, row: int, column: str) -> str:
        if "," in cell and "." in cell:
            if _DOTTED_THOUSANDS.fullmatch(cell):
                return cell.replace(".", "").replace(",", ".")
            return cell.replace(",", "") if _THOUSANDS.fullmatch(cell) else cell
        fix = "Write numbers with a decimal point and no commas."
        if _THOUSANDS.fullmatch(cell):
            if len(self._decimal_marks) != 1:
                cause = f"holds {cell!r}, whose comma could mark decimals or thousands,"
                raise self.fault(row, column, cause, fix)
            return cell.replace(",", "." if self._decimal_marks == {","} else "")
        if _DOTTED_THOUSANDS.fullmatch(cell) and self._decimal_marks == {","}:
            cause = f"holds {cell!r}, whose point could mark decimals or thousands,"
            raise self.fault(row, column, cause, fix)
        return cell.replace(",", ".")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks of the cells that can be read in only one way."""
        marks = set()
        for cell in {cell for row in self.rows for cell in row}:
            if _COMMA_NUMBER.fullmatch(cell) and not _THOUSANDS.fullmatch(cell):
                marks.add(",")
            elif "." in cell and _NUMBER.fullmatch(cell) and not _DOTTED_THOUSANDS.fullmatch(cell):
                marks.add(".")
        return marks


def read_table(path: Path, is_known: Callable[[str], object], expected: str) -> Table:
    """Read a delimited table. Its header is the first row with a column name that `is_known`.

    Names come out as `column_name` gives them. `expected` is an example for the error.
    """
    text = read_text(path)
    start, delimiter = _find_header(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN], is_known)
    if start < 0:
        raise refusal(
            f"a table has no header row with {expected}.",
            "Give it one, with tabs between the columns.",
            file=path,
        )
    stream = io.StringIO(text.split("\n", start)[-1])
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        columns = [column_name(cell) for cell in next(reader)]
        while not columns[-1]:
            columns.pop()
        table = Table(path, columns, [], [])
        for cells in reader:
            row = [cell.strip() for cell in cells]
            if not any(row) or row[0].startswith("# "):
                continue
            if any(row[len(columns) :]) or any("\n" in cell and delimiter in cell for cell in row):
                raise csv.Error(f"it does not have the {len(columns)} cells of the header")
            table.rows.append(row + [""] * (len(columns) - len(row)))
            table.lines.append(start + reader.line_num)
    except csv.Error as error:
        raise refusal(
            f"line {start + reader.line_num} of a table cannot be read: {error}.",
            "Check its quotes, and save it with tabs between the columns.",
            file=path,
        ) from None
    return table


def column_name(cell: str) -> str:
    """In lower case, with underscores for spaces and hyphens."""
    return re.sub(r"[\s-]+", "_", cell.strip().strip('"').lstrip("#").strip()).lower()


def _find_header(lines: list[str], is_known: Callable[[str], object]) -> tuple[int, str]:
    """The line and delimiter that give the most known names; (-1, "") if none gives any."""
    found, most = (-1, ""), 0
    for number, line in enumerate(lines):
        # Any delimiter beats spaces, which would also find known words in a title.
        for delimiter in [d for d in "\t;,|" if d in line] or ["\t", " "]:
            known = sum(bool(is_known(column_name(cell))) for cell in line.split(delimiter))
            if known > most:
                found, most = (number, delimiter), known
    return found
