"""Temporary folders, which may hold a patient's scans and gigabytes of steps."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .locks import Claim, clear_dead

_PREFIX = "mrfparc-"
_PROBE_BYTES = 2**16
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def job_scratch() -> Iterator[Path]:
    """The folder that gets all of a job's temporary files. Clears those of killed jobs."""
    saved = tempfile.tempdir
    parent = _temporary_root()
    with suppress(PermissionError):  # Some systems let no one list it.
        clear_dead(parent, _PREFIX)
    claim = Claim(parent, _PREFIX)
    while not claim.path.exists():  # Another job cleared it before it was locked.
        claim.withdraw()
        claim = Claim(parent, _PREFIX)
    try:
        claim.workspace.mkdir(0o700)
        tempfile.tempdir = str(claim.workspace)
        yield claim.workspace
    finally:
        tempfile.tempdir = saved
        claim.withdraw()


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder for a library that does not tell a full disk from other failures.

    Raises OSError if the disk is full at the end, in place of whatever the library made of that.
    """
    with tempfile.TemporaryDirectory(prefix=_PREFIX) as name:
        try:
            yield Path(name)
        finally:
            with writing(probe := Path(name, "probe")):
                probe.write_bytes(os.urandom(_PROBE_BYTES))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Adds `path` to the error of a full disk, which otherwise names no file."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM and not error.filename:
            error.filename = str(path)
        raise


def _temporary_root() -> Path:
    """Python passes over a full TMPDIR, which may be full of just what a killed job left."""
    named = os.getenv("TMPDIR") or os.getenv("TEMP") or os.getenv("TMP") or "/tmp"
    if tempfile.tempdir is None and Path(named).is_dir() and os.access(named, os.W_OK | os.X_OK):
        return Path(named).absolute()
    return Path(tempfile.gettempdir())
