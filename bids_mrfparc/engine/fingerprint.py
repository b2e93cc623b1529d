"""Digests that tell when a step's stored value is stale."""

import dataclasses
import hashlib
import inspect
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.spaces.templates import has_content, templateflow_home

_PACKAGE = Path(__file__).parents[1]


def digest(value: Any) -> str:
    """Hexadecimal digits that change when the value does, or a file that it names."""
    result = hashlib.sha256()
    for part in _identify(value):
        result.update(part + b"\0")
    return result.hexdigest()


def installation_digest() -> str:
    """Of what every step may depend on: our code and data, the libraries, and what was fetched."""
    code = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
    libraries = sorted({f"{library.name} {library.version}" for library in distributions()})
    bundled = sorted((_PACKAGE / "data").rglob("*"))
    fetched = sorted(filter(has_content, templateflow_home().rglob("*")))
    return digest([code, libraries, bundled, fetched])


def _identify(value: Any) -> Iterator[bytes]:
    if isinstance(value, bytes):
        yield value
    elif isinstance(value, Path):
        yield repr(str(value)).encode()
        if value.is_file():
            stat = value.stat()
            yield repr((stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)).encode()
    elif isinstance(value, np.ndarray):
        yield repr((value.shape, value.dtype)).encode() + value.tobytes()
    elif inspect.isroutine(value):
        yield f"{value.__module__}.{value.__qualname__}".encode()
    elif dataclasses.is_dataclass(value):
        yield from _identify([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, dict | list | tuple):
        yield str(len(value)).encode()
        for item in value.items() if isinstance(value, dict) else value:
            yield from _identify(item)
    else:
        yield repr(value).encode()
