"""Timers and inputs that the benchmarks share."""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_mrfparc.derivatives.files import write_image
from bids_mrfparc.simulate.cohort import describe_dataset, write_scan
from bids_mrfparc.simulate.patient import simulate_patient
from bids_mrfparc.simulate.scans import simulate_scan

# A child inherits its parent's peak memory, so a small process in between does the measuring.
_MEASURE = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr);"
    "print(time.perf_counter() - start, "
    "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024e-9)"
)


def best_of(repeats, function):
    """The shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def command(program, *arguments, repeats=1):
    """The shortest time in seconds, and the largest process's peak memory in GB."""
    line = [
        sys.executable,
        "-c",
        _MEASURE,
        Path(sys.executable).with_name(program),
        *map(str, arguments),
    ]
    runs = [subprocess.run(line, capture_output=True, text=True) for _ in range(repeats)]
    if runs[0].returncode:
        sys.exit(runs[0].stderr)
    seconds, memory = np.array([run.stdout.split() for run in runs], float).T
    return seconds.min(), memory.max()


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
