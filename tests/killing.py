"""Runs the command in a forked process, kills it at a chosen moment, and judges what is left."""

import errno
import fcntl
import hashlib
import json
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import RawArray
from pathlib import Path

import h5py
import pytest

from bids_mrfparc import locks
from bids_mrfparc.cli.main import main

WAYS = ("job", "parent", "worker", "sigterm")
# File operations: on final names in the output folder, on hidden ones there, and anywhere else.
PLACES = ("final", "staged", "work")
FLOCKS = ("ENOLCK", "ENOSYS", "EOPNOTSUPP", "local")
_PATIENCE_S = 1800


@dataclass(frozen=True)
class Kill:
    """At file operation number `at` of `place`, or after `at` seconds if `place` is "time"."""

    way: str
    place: str
    at: float


class Job:
    """The command, in a process group of its own. `arguments` start with the two folders."""

    def __init__(self, arguments, temporary, kill=None, prepare=None):
        self.arguments, self.kill = [str(argument) for argument in arguments], kill
        self._counts, self._struck = RawArray("l", len(PLACES)), RawArray("b", 1)
        self._pipe, theirs = os.pipe()
        temporary.mkdir(exist_ok=True)
        self._start, self.pid = time.monotonic(), os.fork()
        if self.pid == 0:
            self._run(theirs, temporary, prepare)
        os.close(theirs)

    def wait(self):
        """Until the workers have gone too, since they hold the same pipe."""
        timed = self.kill and self.kill.place == "time"
        log, due = b"", self._start + (self.kill.at if timed else _PATIENCE_S)
        while True:
            if select.select([self._pipe], [], [], max(0, due - time.monotonic()))[0]:
                if not (text := os.read(self._pipe, 2**16)):
                    break
                log += text
            elif timed:
                self._strike(self.pid)
                timed, due = False, due + _PATIENCE_S
            else:
                os.killpg(self.pid, signal.SIGKILL)
                raise TimeoutError(log.decode())
        os.close(self._pipe)
        self.code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        self.log, self.killed = log.decode(), bool(self._struck[0]) and self.code != 0
        self.extent = dict(zip(PLACES, self._counts, strict=True))
        self.extent["time"] = time.monotonic() - self._start
        return self

    def ok(self):
        assert self.wait().code == 0, self.log
        return self

    def _run(self, pipe, temporary, prepare):
        code = 70
        try:
            os.setsid()
            os.dup2(pipe, 2)
            sys.stdout = sys.stderr = os.fdopen(pipe, "w", buffering=1)
            os.environ["TMPDIR"], tempfile.tempdir = str(temporary), None
            signal.signal(signal.SIGINT, signal.default_int_handler)
            if prepare:
                prepare()
            self.pid, self._root = os.getpid(), str(temporary.parent)
            sys.addaudithook(self._watch)
            code = main(self.arguments)
        except SystemExit as stop:
            code = stop.code
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(code)

    def _watch(self, event, details):
        if event in ("os.link", "os.symlink"):
            raise OSError(errno.EPERM, "this file system has no links")
        if event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR):
            path = str(details[0])
        elif event in ("os.remove", "os.rmdir", "os.mkdir", "os.rename"):
            path = str(details[1 if event == "os.rename" else 0])
        else:
            return
        if not path.startswith(self._root) or (event == "os.mkdir" and Path(path).exists()):
            return
        place = "work"
        if path.startswith(self.arguments[1]):
            place = "staged" if "/.tmp-" in path else "final"
        index = PLACES.index(place)
        self._counts[index] += 1
        if self.kill and (self.kill.place, self.kill.at) == (place, self._counts[index]):
            sys.setprofile(self._strike_after)

    def _strike_after(self, frame, event, _):
        """Just after the operation, so that a file that was opened is still empty."""
        if frame.f_code is not self._watch.__code__ and event != "c_call":
            sys.setprofile(None)
            self._strike(self.pid)

    def _strike(self, parent):
        self._struck[0] = 1
        with suppress(ProcessLookupError, FileNotFoundError):
            if self.kill.way in ("job", "sigterm", "sigint"):
                os.killpg(parent, getattr(signal, self.kill.way.upper(), signal.SIGKILL))
            elif self.kill.way == "parent":
                os.kill(parent, signal.SIGKILL)
            else:
                workers = Path(f"/proc/{parent}/task/{parent}/children").read_text().split()
                own = str(os.getpid())
                os.kill(int(own if own in workers else [*workers, parent][0]), signal.SIGKILL)


def break_flock(how, spared=None, expiry_s=None, patch=setattr):
    """As on a mount without locks, or ("local") whose locks do not reach the other jobs' nodes."""
    real = fcntl.flock

    def flock(file, operation):
        descriptor = file if isinstance(file, int) else file.fileno()
        if spared and Path(f"/proc/self/fd/{descriptor}").readlink().is_relative_to(spared):
            real(file, operation)
        elif how != "local":
            raise OSError(getattr(errno, how), how)

    patch(fcntl, "flock", flock)
    if expiry_s:
        patch(locks, "EXPIRY_S", expiry_s)


@contextmanager
def small_disk(folder):
    """Yields a function that leaves the disk so many free bytes."""
    folder.mkdir(exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", "size=256m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user may not mount a small disk")

    def leave(free):
        size = max(1, shutil.disk_usage(folder).used + free)  # To tmpfs, 0 means no limit.
        subprocess.run(["mount", "-o", f"remount,size={size}", folder], check=True)

    try:
        yield leave
    finally:
        subprocess.run(["umount", folder], check=True)


def snapshot(out):
    """A digest of each file, without its dates. None for an empty folder. Leaves out the logs."""
    found = {}
    for path in out.rglob("*"):
        name = path.relative_to(out).as_posix()
        if path.is_dir():
            if not any(path.iterdir()):
                found[name] = None
        elif not re.fullmatch(r"logs/crash-.*\.txt|sub-\w+/log/\w+Z\.log", name):
            found[name] = _digest(path, out)
    return found


def differences(found, clean):
    return sorted(name for name in {*found, *clean} if found.get(name, "") != clean.get(name, ""))


def faults(out, versions, before=()):
    """What could mislead a reader after a kill.

    `versions` are the snapshots of clean runs with each of the settings that were used, and
    `before` is that of the folder before the first kill.
    """
    found = {name: digest for name, digest in snapshot(out).items() if digest}
    visible = {name: digest for name, digest in found.items() if ".tmp-" not in name}
    begun = {name for name in visible if is_begun(out / name)}
    problems = [
        f"{name} is in no clean run"
        for name in visible.keys() - begun
        if all(visible[name] != version.get(name) for version in versions)
    ]
    for owner in {_owner(name) for name in [*visible, *before]} - {None}:
        own = {name: digest for name, digest in visible.items() if _owner(name) == owner}
        marked = begun & own.keys()
        fitting = [v for v in versions if all(v.get(n) == own[n] for n in own.keys() - marked)]
        if not fitting:
            problems.append(f"{owner} has files of two runs")
        elif all(_missing(owner, own, marked, version) for version in fitting):
            problems.append(f"{owner} lacks {_missing(owner, own, marked, fitting[0])[:3]}")
    return problems


def _missing(owner, own, marked, version):
    """Of the files that a reader would count on, given those that are there."""
    whole = {name for name in version if _owner(name) == owner}
    if f"{owner}.html" in own:
        needed = whole
    elif not marked or any(_is_page(name) for name in own):
        needed = {name for name in whole if not _is_page(name)}
    else:
        needed = whole & {name.replace(".nii.gz", ".json") for name in own.keys() - marked}
    return sorted(needed - (own.keys() - marked))


def _owner(name):
    """The files of one owner are replaced together."""
    if product := re.match(r"derivatives/preproc[^/]*/sub-[^/]+/", name):
        return product[0] + ("run" if "_task-" in name else "anatomy")
    if name.startswith(("group", "tpl-")):
        return "group"
    participant = re.match(r"sub-[^_./]+", name)
    return participant[0] if participant else None


def _is_page(name):
    return name.endswith((".html", ".pdf", ".png"))


def is_begun(path):
    with suppress(ValueError):  # Half a file is then found to be in no clean run.
        record = json.loads(path.read_text()) if path.suffix == ".json" else {}
        return record.get("Complete") is False or record.get("Fingerprint", "") is None
    return False


def _digest(path, out):
    content = path.read_bytes()
    if path.suffix in (".json", ".html"):
        content = re.sub(rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?", b"", content)
        content = content.replace(bytes(out), b"")
    elif path.suffix == ".h5":  # HDF5 dates each of its arrays.
        with suppress(OSError), h5py.File(path) as file:
            parts = [part for group in file["TransformGroup"].values() for part in group.values()]
            content = b"".join(part[()].tobytes() for part in parts if part.dtype.kind == "f")
    return hashlib.sha256(content).hexdigest()
