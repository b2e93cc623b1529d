"""Locks between jobs that share a folder. The system lifts them when a job dies."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NOT_HELD = (errno.EAGAIN, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EBADF)


@contextmanager
def lock(path: Path, wait: bool = True) -> Iterator[bool]:
    """Locks a file or a folder.

    Yields whether the lock is held. It is not if another job has it and we do not wait,
    or if the file system has no locks.
    """
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            held = True
        except OSError as error:  # Some cluster file systems are mounted without locks.
            if error.errno not in _NOT_HELD:
                raise
            held = False
        yield held
    finally:
        os.close(descriptor)
