"""Timers and inputs that the benchmarks share."""

import re
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from bids_mrfparc.derivatives.files import write_image
from bids_mrfparc.simulate.cohort import describe_dataset, write_scan
from bids_mrfparc.simulate.patient import simulate_patient
from bids_mrfparc.simulate.scans import simulate_scan

# In /proc/PID/smaps: a mapping's device and inode, and its pages.
_FIELDS = [
    re.compile(text) for text in (r" (\w\w+:\w\w \d+) ", r"\nRss: +(\d+)", r"\nAnonymous: +(\d+)")
]


def best_of(repeats, function):
    """The shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def command(program, *arguments, repeats=1):
    """The shortest time in seconds, and the last run's peak memory in GB, over all its processes.

    Watching the memory takes time, so a run that is to be timed closely needs `repeats` above 1.
    """
    line = [Path(sys.executable).with_name(program), *map(str, arguments)]
    runs = [run(line, watch=i == repeats - 1) for i in range(repeats)]
    return min(seconds for seconds, _ in runs), runs[-1][1]


def run(line, watch=False, environment=None):
    """Seconds, and the peak memory in GB if it is watched."""
    with TemporaryFile("w+") as log:
        start, peak = time.perf_counter(), 0
        process = subprocess.Popen(line, stdout=log, stderr=log, env=environment)
        while watch and process.poll() is None:
            with suppress(OSError):  # A process has just ended.
                peak = max(peak, _summed_gb(process.pid))
            time.sleep(0.03)
        if process.wait():
            log.seek(0)
            sys.exit(log.read())
        return time.perf_counter() - start, peak


def _summed_gb(pid):
    """A page that the processes share counts once, and in full if other programs share it too."""
    anonymous, from_files = 0, Counter()
    for member in _family(pid):
        own, text = Counter(), Path(f"/proc/{member}/smaps").read_text()
        for inode, rss, anon in zip(*(field.findall(text) for field in _FIELDS), strict=True):
            own[inode] += int(rss) - int(anon)
        # Of each file, the process that has mapped the most stands for them all.
        from_files |= own
        rollup = Path(f"/proc/{member}/smaps_rollup").read_text()
        anonymous += sum(map(int, re.findall(r"Pss_Anon: +(\d+)", rollup)))
    return (anonymous + from_files.total()) * 1024e-9


def _family(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for listed in lists for child in listed.read_text().split()]
    return [pid, *(member for child in children for member in _family(child))]


def one_run(root, voxel_mm, n_volumes, task="rest", like_fmriprep=False, **options):
    """A dataset of one simulated patient. Returns the run's path."""
    rng = np.random.default_rng(0)
    patient = simulate_patient(rng, voxel_mm)
    grid, scan = patient.template.grid, simulate_scan(rng, patient, n_volumes, **options)
    # Single precision, and noise outside the brain: such a file hardly compresses.
    if like_fmriprep:
        bold = np.asfortranarray(scan.bold, np.float32)
        for t in range(n_volumes):
            bold[..., t] += 10 * rng.random(grid.shape, np.float32)
        scan = replace(scan, bold=bold)
    describe_dataset(root, "Benchmark", "raw")
    write_scan(root, "01", f"task-{task}", grid, scan, patient.template.tissue > 0)
    mask = root / "sub-01" / "anat" / "sub-01_space-MNI152NLin6Asym_label-L_mask.nii.gz"
    write_image(mask, grid.image(patient.lesion.astype(np.uint8)))
    return next(root.rglob(f"*task-{task}*_bold.nii.gz"))


def verdict(name, value, low=-np.inf, high=np.inf):
    limits = {"at least": low, "at most": high}
    target = " and ".join(f"{text} {x:g}" for text, x in limits.items() if np.isfinite(x))
    print(
        f"{name}: {value:.3g} (target: {target}) {'met' if low <= value <= high else 'MISSED'}",
        flush=True,
    )
