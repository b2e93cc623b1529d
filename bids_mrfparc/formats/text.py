"""Opens users' files, and decodes text however it was saved."""

import codecs
from pathlib import Path
from typing import BinaryIO

from bids_mrfparc.errors import refusal

MAX_TEXT_BYTES = 100_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_input(path: Path) -> BinaryIO:
    """Open a file for reading, or refuse with the reason."""
    not_fetched = refusal(
        "a file is only a link, and its content is not here.",
        "In a DataLad dataset, run `datalad get` on it. "
        "In a container, mount the link's target too.",
        file=path,
    )
    if path.is_symlink() and not path.exists():
        raise not_fetched
    try:
        if not path.is_file():
            raise refusal("a file does not exist.", "Check its path.", file=path)
        stream = path.open("rb")
        start = stream.peek(64)[:64]
    except OSError as error:
        raise refusal(
            f"a file cannot be read ({error.strerror}).", "Check its permissions.", file=path
        ) from None
    if start.startswith((b"/annex/objects/", b"version https://git-lfs")):
        stream.close()
        raise not_fetched
    return stream


def read_text(path: Path) -> str:
    """The text of a file in any Unicode encoding, with plain line ends."""
    with open_input(path) as stream:
        if path.stat().st_size > MAX_TEXT_BYTES:
            limit = f"{MAX_TEXT_BYTES // 10**6} MB"
            raise refusal(
                f"a text file is larger than the limit of {limit}.",
                "Check that it is the right file.",
                file=path,
            )
        data = stream.read()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise refusal(
            f"line {line} is not UTF-8 or UTF-16 text, and its code page cannot be told.",
            "Save the file as plain text in UTF-8.",
            file=path,
        ) from None
    return text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
