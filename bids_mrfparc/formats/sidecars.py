"""The reader for JSON files, and the metadata that a file inherits."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bids_mrfparc.errors import refusal

from .names import File, applies
from .text import read_text


def read_json(path: Path) -> dict[str, Any]:
    fix = "Correct it: a JSON validator shows the place."
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise refusal(
            f"a JSON file is not valid at line {error.lineno}: {error.msg}.", fix, file=path
        ) from None
    except RecursionError:
        raise refusal("a JSON file is nested too deeply.", fix, file=path) from None
    if not isinstance(content, dict):
        raise refusal("a JSON file does not hold an object in braces.", fix, file=path)
    return content


class Metadata:
    """A file's sidecars, merged by BIDS inheritance. Those of its own dataset win over the others'."""

    def __init__(self, owner: File, files: Iterable[File]) -> None:
        sidecars = [
            file
            for file in files
            if file.extension == ".json"
            and file.suffix == owner.suffix
            and applies(
                file,
                {"part": "mag", **owner.entities},
                ignore=() if "echo" in owner.entities else ["echo"],
            )
            # Another pipeline's sidecar describes its own output, not this one.
            and (file.root == owner.root or not {"desc", "space"} & file.entities.keys())
        ]
        sidecars.sort(
            key=lambda file: (file.root == owner.root, len(file.path.parts), len(file.entities))
        )
        self._entries = {
            key.strip().lower(): (value, file.path)
            for file in sidecars
            for key, value in read_json(file.path).items()
        }

    def get(self, key: str) -> Any:
        return self._entries.get(key.lower(), (None,))[0]

    def number(self, key: str, low: float, high: float) -> float | None:
        """A time in seconds, if any sidecar gives it."""
        value = self.get(key)
        if value in (None, "n/a", ""):
            return None
        try:
            number = float(str(value).replace(",", "."))
        except ValueError:
            number = math.nan
        if not low <= number <= high:
            raise refusal(
                f"{key} is {value!r}, which is not a number of seconds from {low:g} to {high:g}.",
                "Correct it. BIDS gives times in seconds, not milliseconds.",
                file=self._entries[key.lower()][1],
            )
        return number
