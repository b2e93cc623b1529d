"""Delays and vascular responses that tests add to simulated runs."""

import gzip
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import gamma

from bids_mrfparc.dataset.confounds import MOTION
from bids_mrfparc.methods.cells import average_cells, summing
from tests.study import N_VOLUMES, patient, scan, write

TIMES = 2.0 * np.arange(N_VOLUMES)
HOLDS = np.column_stack([np.arange(20, 280, 55), np.arange(38, 298, 55)])


def sphere(points, centre, radius):
    """Within one hemisphere."""
    near = np.linalg.norm(points - centre, axis=-1) < radius
    return near & (points[..., 0] * centre[0] > 0)


def on_grid(centre, radius):
    """On the simulated patient's grid."""
    grid = patient().template.grid
    return sphere(grid.coordinates(), centre, radius).reshape(grid.shape)


def later(series, seconds, tr=2.0):
    """By splines, which the product does not use."""
    times = tr * np.arange(series.shape[-1])
    return CubicSpline(times, series, axis=-1)(np.clip(times - seconds, 0, times[-1]))


def with_delay(bold, where, seconds, tr=2.0):
    changed = bold.astype(np.float32)
    changed[where] = later(changed[where], seconds, tr)
    return changed


def hold_response(times, blocks=HOLDS):
    """With a peak of 1, and a shape that is none of the product's."""
    fine = np.arange(-60, times.max() + 60, 0.1)
    held = ((fine[:, None] >= blocks[:, 0]) & (fine[:, None] < blocks[:, 1])).any(axis=1)
    response = np.convolve(held, gamma.pdf(np.arange(0, 60, 0.1), 4, scale=2.2))[: len(fine)]
    return np.interp(times, fine, response / response.max())


def capnogram(times, blocks=HOLDS, rise=8.0):
    """In mmHg: a breath every 4 s, and none during a hold. Also its true end-tidal values."""
    end_tidal = np.full(len(times), 38.0)
    breathing = np.ones(len(times), bool)
    for start, end in blocks:
        end_tidal += np.interp(times, [start, end + 2, end + 14], [0, rise, 0])
        breathing &= (times < start) | (times > end)
    return end_tidal * breathing * np.clip(-3 * np.sin(np.pi * times / 2), 0, 1), end_tidal


def write_co2(study, name, values, rate=10, start=0, units="mmHg"):
    path = study.path(f"{name}_physio.tsv.gz", root=study.root)
    sidecar = {"SamplingFrequency": rate, "StartTime": start, "Columns": ["cardiac", "co2"]}
    if units:
        sidecar["co2"] = {"Units": units}
    write(path.with_name(f"{name}_physio.json"), sidecar)
    rows = "".join(f"1\t{value:.4f}\n".replace("nan", "n/a") for value in values)
    path.write_bytes(gzip.compress(rows.encode()))
    return path


@cache
def _cells():
    brain = patient().template.tissue > 0
    coords = patient().template.grid.coordinates(np.flatnonzero(brain))
    return brain, coords, *summing(coords, patient().lesion[brain])


def cell_series(bold):
    """A run on the simulated patient's grid, in cells."""
    brain, coords, keys, matrix = _cells()
    series, ml = bold[brain].astype(np.float32), np.full(len(coords), 0.216)
    sums, cortex = matrix @ (series - series[:, :1]), patient().networks[brain] > 0
    return average_cells(keys, matrix, sums, coords, ml, cortex, series.mean(axis=1))


def keep_and_motion(run=0):
    confounds = scan(run=run).confounds
    motion = np.column_stack([confounds[name] for name in MOTION])
    return ~(confounds["framewise_displacement"] > 0.5), motion
