"""Jobs take turns in a shared folder, also where the file system has no locks.

A job makes a claim, which is an empty file with a name of its own, and then lists the folder. It
goes on only if no other live job has a claim. Of two jobs, the later one to list sees the other's.

A job is known to be dead when it ran on this machine and the system has lifted the flock on its
claim. Elsewhere a missing flock proves nothing, since Lustre's localflock and NFS's nolock keep it
to one node. There a job counts as dead once it has stopped renewing its claim. Process numbers
would not do: each container has its own.
"""

import errno
import fcntl
import hashlib
import os
import random
import shutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

EXPIRY_S = 120.0
_RENEWALS = 12  # within the expiry
_LONGEST_PAUSE_S = 30
_QUIET_S = 5
_CLAIM = ".claim"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_held: set[Path] = set()  # The claims of this process's turns. Forked workers inherit them.


class Claim:
    """Marks the folder `workspace`, which need not exist, as a live job's."""

    def __init__(self, folder: Path, prefix: str) -> None:
        unique = uuid.uuid4().hex[:16]
        self.workspace = folder / f"{prefix}{_machine(folder)}-{unique}"
        self.descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        with suppress(OSError):
            fcntl.flock(self.descriptor, fcntl.LOCK_EX)
        if not _is_locked(self.path):  # Then no job may take the missing flock for our death.
            named, self.workspace = self.path, folder / f"{prefix}nolock-{unique}"
            with suppress(FileNotFoundError):
                named.rename(self.path)

    @property
    def path(self) -> Path:
        return self.workspace.with_name(self.workspace.name + _CLAIM)

    def withdraw(self) -> None:
        """Remove the workspace and the claim."""
        shutil.rmtree(self.workspace, ignore_errors=True)
        os.close(self.descriptor)  # First, since NFS keeps an open file under another name.
        with suppress(OSError):
            self.path.unlink()


@contextmanager
def turn(folder: Path, name: str) -> Iterator[Path]:
    """Wait until no other job has the turn `name` in `folder`, and clear what dead ones left.

    Yields the path for a hidden folder of our own, which is removed at the end.
    """
    folder.mkdir(parents=True, exist_ok=True)
    prefix, over = f".tmp-{name}@", threading.Event()
    claim = _wait_for_turn(folder, prefix)
    try:
        _held.add(claim.path)
        threading.Thread(target=_renew, args=(claim.path, over), daemon=True).start()
        _remove(set(_starting_with(folder, prefix)) - {claim.path})
        yield claim.workspace
    finally:
        _held.discard(claim.path)
        over.set()
        claim.withdraw()


def confirm_turns() -> None:
    """Raises if another job took ours for dead, as it may while ours is suspended."""
    if not all(path.exists() for path in list(_held)):
        raise OSError(errno.ESTALE, "another job took over while this one stood still")


def end_turns(folder: Path, start: str) -> None:
    """Clear the turns whose names begin with `start`. The caller knows that they are over."""
    _remove(set(_starting_with(folder, f".tmp-{start}")))


def clear_dead(folder: Path, prefix: str) -> None:
    """Remove the claims and workspaces of this user's jobs that are known to be dead."""
    for path in _starting_with(folder, f"{prefix}{_machine(folder)}-"):
        with suppress(OSError):
            if path.suffix != _CLAIM or path.lstat().st_uid != os.getuid():
                continue
            # While we hold the flock, a job that is only now making this claim has to wait.
            with path.open("rb") as stream:
                fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
                shutil.rmtree(path.with_suffix(""), ignore_errors=True)
                path.unlink()


def _wait_for_turn(folder: Path, prefix: str) -> Claim:
    start, told = time.monotonic(), False
    while True:
        # Looking first keeps a crowd of waiting jobs out of each other's way.
        if not _live_claims(folder, prefix, time.time()):
            claim = Claim(folder, prefix)
            now = _renewed(claim.path)  # The file server's clock stamps all claims.
            if now and _live_claims(folder, prefix, now) == [claim.path]:
                return claim
            claim.withdraw()
        waited = time.monotonic() - start
        if waited > _QUIET_S and not told:
            told = True
            print(  # Not logged, since a step's log is stored with its result.
                f"Waiting for another job, which holds {folder / prefix}*. If it was killed, "
                f"this one goes on within {EXPIRY_S + _LONGEST_PAUSE_S:.0f} s.",
                file=sys.stderr,
                flush=True,
            )
        time.sleep(random.SystemRandom().uniform(0, min(0.05 + waited / 4, _LONGEST_PAUSE_S)))


def _live_claims(folder: Path, prefix: str, now: float) -> list[Path]:
    here, live = f"{prefix}{_machine(folder)}-", []
    for path in _starting_with(folder, prefix):
        if path.suffix != _CLAIM:
            continue
        locked = _is_locked(path)
        if locked is False and path.name.startswith(here):
            continue
        if locked or now - _renewed(path) < EXPIRY_S:
            live.append(path)
    return live


def _renewed(path: Path) -> float:
    """When a claim was last renewed, or 0 if it is gone."""
    try:
        return path.stat().st_mtime
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return 0
        raise


def _is_locked(path: Path) -> bool | None:
    """Whether a job has a flock on the file. None if that cannot be told."""
    try:
        with path.open("rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def _renew(path: Path, over: threading.Event) -> None:
    while not over.wait(EXPIRY_S / _RENEWALS):
        with suppress(OSError):
            os.utime(path)


def _machine(folder: Path) -> str:
    """The same for the jobs that surely see each other's flocks in `folder`."""
    try:
        system = _BOOT_ID.read_text()  # Containers share it, whatever their host names.
    except OSError:
        system = socket.gethostname()
    return hashlib.sha256(f"{system} {folder.stat().st_dev}".encode()).hexdigest()[:12]


def _starting_with(folder: Path, prefix: str) -> list[Path]:
    names = os.listdir(folder)  # noqa: PTH208 (a Path for each of a cohort's files is slow)
    return [folder / name for name in names if name.startswith(prefix)]


def _remove(paths: set[Path]) -> None:
    """Claims go first, so that a job that still lives notices before it uses its workspace."""
    claims = {path for path in paths if path.suffix == _CLAIM}
    for path in claims:
        with suppress(OSError):
            path.unlink()
    for path in paths - claims:
        shutil.rmtree(path, ignore_errors=True)
