"""The reader for JSON files, and the metadata that a file inherits."""

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.errors import InputError, refusal

from .names import File, applies
from .text import read_text

_NO_VALUE: tuple[object, ...] = (None, "n/a", "", [])


def read_json(path: Path) -> dict[str, Any]:
    """The object that a JSON file holds."""
    fix = "Correct it: a JSON validator shows the place."

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content = dict(pairs)
        for key, value in pairs:
            if value is not content[key] and value != content[key]:
                raise refusal(f"a JSON file gives {key!r} two values.", "Keep one.", file=path)
        return content

    try:
        content = json.loads(read_text(path), object_pairs_hook=without_conflicts)
    except json.JSONDecodeError as error:
        cause = f"a JSON file is not valid at line {error.lineno}: {error.msg}."
        raise refusal(cause, fix, file=path) from None
    except RecursionError:
        raise refusal("a JSON file is nested too deeply.", fix, file=path) from None
    if not isinstance(content, dict):
        raise refusal("a JSON file does not hold an object in braces.", fix, file=path)
    return content


def generated_by(root: Path) -> str:
    """The name of the pipeline that made a dataset, or "" if it does not say."""
    with suppress(InputError, LookupError, TypeError):
        description = read_json(root / "dataset_description.json")
        pipeline = description.get("PipelineDescription") or description["GeneratedBy"][0]
        return str(pipeline["Name"])
    return ""


class Metadata:
    """A file's sidecars, merged by BIDS inheritance. Those of its own dataset win.

    Letter case does not count in keys.
    """

    def __init__(self, owner: File, files: Iterable[File]) -> None:
        self.sidecars = sorted(
            (file for file in files if _describes(file, owner)),
            key=lambda file: (file.root == owner.root, len(file.path.parts), len(file.entities)),
        )
        self._values: dict[str, Any] = {}
        self._sources: dict[str, Path] = {}
        for file in self.sidecars:
            content = _lower_keys(read_json(file.path))
            self._values |= content
            self._sources |= dict.fromkeys(content, file.path)

    def get(self, key: str) -> Any:
        return self._values.get(key.lower())

    def source(self, key: str) -> Path:
        """The sidecar that gives the key."""
        return self._sources[key.lower()]

    def field(self, key: str, name: str) -> Any:
        """One field of an entry that is itself an object, such as a column's description."""
        entry = self.get(key)
        return _lower_keys(entry).get(name.lower()) if isinstance(entry, dict) else None

    def flag(self, key: str) -> bool | None:
        """True or false, in quotes or not, if any sidecar gives it."""
        words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
        return words.get(str(self.get(key)).strip().lower())

    def number(self, key: str, low: float, high: float) -> float | None:
        """A time in seconds, if any sidecar gives it."""
        value = self.get(key)
        if value in _NO_VALUE:
            return None
        if not low <= (number := _as_number(value)) <= high:
            raise refusal(
                f"{key} is {value!r}, which is not a number of seconds from {low:g} to {high:g}.",
                "Correct it. BIDS gives times in seconds, not milliseconds.",
                file=self.source(key),
            )
        return number

    def times(self, key: str) -> np.ndarray | None:
        """A list of seconds, if any sidecar gives it."""
        values = self.get(key)
        if values in _NO_VALUE:
            return None
        if isinstance(values, list):
            times = np.array([_as_number(value) for value in values])
            if np.isfinite(times).all() and times.min() >= 0:
                return times
        raise refusal(f"{key} is not a list of seconds.", "Correct it.", file=self.source(key))


def _describes(sidecar: File, owner: File) -> bool:
    if sidecar.extension != ".json" or sidecar.suffix != owner.suffix:
        return False
    # Another pipeline's sidecar describes its own output, not this one.
    if sidecar.root != owner.root and sidecar.pick("desc", "space"):
        return False
    # A combined series inherits from its echoes.
    ignore = [] if owner.get("echo") else ["echo"]
    return applies(sidecar, {"part": "mag", **owner.entities}, ignore)


def _lower_keys(content: dict[str, Any]) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in content.items()}


def _as_number(value: Any) -> float:
    """Users put numbers in quotes, some with a decimal comma. NaN if it is none."""
    try:
        return float(str(value).replace(",", "."))
    except ValueError:
        return math.nan
