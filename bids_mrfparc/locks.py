"""Locks between jobs that share a folder. The system lifts them when a job dies."""

import errno
import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def lock(path: Path, wait: bool = True) -> Iterator[bool]:
    """Yields whether the lock is held: not if another job has it and we do not wait, or if there are no locks."""
    with path.open("a") as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            held = True
        except OSError as error:  # Some cluster file systems are mounted without locks.
            if error.errno not in (errno.EAGAIN, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            held = False
        yield held
