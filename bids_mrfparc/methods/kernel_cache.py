"""Keeps Numba's cache on disk sound when jobs share it, are killed, or fill the disk."""

import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class KernelCache(FunctionCache):
    """Numba's cache of one kernel, with checked files and a quicker first load."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba would first import its whole compiler. Compiled code needs only the allocator."""
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


class CheckedFiles:
    """Stands in for Numba's index and data files of one kernel.

    Numba numbers the data files, and writes the index first. After a kill or a race, the index
    can so point at the code of an older source, other types or another CPU. Here each data file
    says what it is for, and is not used for anything else.
    """

    def __init__(self, files: Any) -> None:
        self.files = files

    def save(self, key: Any, data: Any) -> None:
        label = self._label(key)
        with suppress(OSError):  # The kernel works without it.
            self.files.save(label, (label, data))

    def load(self, key: Any) -> Any:
        label = self._label(key)
        stored = self.files.load(label)
        return stored[1] if stored and stored[0] == label else None

    def flush(self) -> None:
        self.files.flush()

    def _label(self, key: Any) -> tuple[Any, ...]:
        return self.files._version, self.files._source_stamp, key


def copy_whole(source: Path, target: Path) -> None:
    """Copy a cache file, or leave none: Numba fails on half of one."""
    temporary = target.with_name(f"{target.name}.tmp.{uuid.uuid4().hex}")
    with suppress(OSError):
        try:
            shutil.copyfile(source, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
