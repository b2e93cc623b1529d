"""The CPUs and memory of this job or container, which can be far less than the host's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_cpus() -> int:
    limits: list[float] = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    limits += _numbers(
        os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    )
    for folder in _cgroups("cpu"):
        quota = _read(folder / "cpu.max") or _read(folder / "cpu.cfs_quota_us") + _read(
            folder / "cpu.cfs_period_us"
        )
        if len(quota) == 2:
            limits.append(quota[0] / quota[1])
    return max(1, math.floor(min(limits)))


def available_gb() -> float:
    limits: list[float] = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [mb * 2**20 for mb in _numbers(os.environ.get("SLURM_MEM_PER_NODE", ""))]
    limits += [
        mb * 2**20 * available_cpus() for mb in _numbers(os.environ.get("SLURM_MEM_PER_CPU", ""))
    ]
    for folder in _cgroups("memory"):
        limits += _read(folder / "memory.max") + _read(folder / "memory.limit_in_bytes")
    return min(limits) / 2**30


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's control groups and those above them, in version 1 or 2."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_CGROUPS / controllers / part for part in (own, *own.parents))


def _read(path: Path) -> list[int]:
    try:
        return _numbers(path.read_text())
    except OSError:
        return []


def _numbers(text: str) -> list[int]:
    """The positive ones: "max", -1 and 0 all mean no limit."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]
