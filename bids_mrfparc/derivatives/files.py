"""How images, tables and JSON are stored. No file bears its final name before it is whole."""

import csv
import io
import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from isal import igzip

from bids_mrfparc.formats.text import read_text
from bids_mrfparc.scratch import writing

Columns = Mapping[str, Sequence[Any] | np.ndarray]

# A spreadsheet would run a cell that starts with one of these. An apostrophe in front keeps it
# text.
_FORMULA = ("=", "+", "-", "@", "'")


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes its name only once it is written and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".tmp-{uuid.uuid4().hex}")
    try:
        with writing(path), temporary.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, atomically."""
    with atomic(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write strict JSON, atomically: NaN is an error."""
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_image(path: Path, image: nib.Nifti1Image) -> None:
    """Write a .nii.gz, atomically. The same image always gives the same bytes."""
    with atomic(path) as stream:
        stream.write(igzip.compress(image.to_bytes(), compresslevel=2, mtime=0))


def write_volumes(
    path: Path, like: nib.Nifti1Image, count: int, volumes: Iterator[np.ndarray]
) -> None:
    """A 4D float32 image on the grid of `like`, of which only one volume is ever in memory."""
    header = like.header.copy()
    header.set_data_shape((*like.shape, count))
    header.set_data_dtype(np.float32)
    header.set_slope_inter(1, 0)
    with atomic(path) as stream, igzip.IGzipFile("", "wb", fileobj=stream, mtime=0) as packed:
        packed.write(_header_bytes(header))
        for volume in volumes:
            packed.write(np.ascontiguousarray(volume.T, np.float32).data)


def write_table(path: Path, columns: Columns) -> None:
    """A BIDS table, with n/a for None and NaN."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, columns))
    values = [
        column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()
    ]
    writer.writerows(map(_cell, row) for row in zip(*values, strict=True))
    write_text(path, text.getvalue())


def read_rows(path: Path) -> list[dict[str, str]]:
    """The rows of a table that `write_table` wrote."""
    header, *rows = csv.reader(io.StringIO(read_text(path)), delimiter="\t")
    names = [name.removeprefix("'") for name in header]
    return [dict(zip(names, (cell.removeprefix("'") for cell in row), strict=True)) for row in rows]


def number(cell: str) -> float:
    """A cell as a number, with NaN for n/a."""
    return np.nan if cell == "n/a" else float(cell)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.8g}" if math.isfinite(value) else "n/a"
    if value is None or value == "":
        return "n/a"
    if isinstance(value, str):
        text = " ".join(value.split())
        return f"'{text}" if text.startswith(_FORMULA) else text
    return str(value).lower()


def _header_bytes(header: nib.Nifti1Header) -> bytes:
    stream = io.BytesIO()
    header.write_to(stream)
    return stream.getvalue()
