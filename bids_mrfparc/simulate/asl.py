"""ASL runs under CO2, drawn from the model of Vincent 2013."""

import gzip
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_mrfparc.analyses.cvr.matter import GREY, matter_at
from bids_mrfparc.analyses.cvr.methods.design import LAGS, Design
from bids_mrfparc.derivatives.files import atomic, write_image, write_json, write_table
from bids_mrfparc.spaces.grid import Grid
from bids_mrfparc.spaces.templates import BUNDLED_SPACE

from .patient import Patient


def slow_response(peak_seconds: float) -> np.ndarray:
    """A gamma-shaped response at LAGS, whose plateau is 1."""
    shape = LAGS**2 * np.exp(-2 * LAGS / peak_seconds)
    return shape / shape.sum()


TR = 4.0
SHAPES = np.array([slow_response(14), slow_response(9)])  # BOLD and perfusion
END_TIDAL_MMHG = 38.0, 48.0  # on air and on CO2

_SLICES = 4
_PHYSIO_HZ = 5


def paper_design(n_scans: int = 180) -> Design:
    """Cycles of one minute of air, two of CO2 and one of air, with control first."""
    starts = np.arange(60.0, n_scans * TR, 240)
    return Design(
        TR * np.arange(n_scans),
        np.resize([0.5, -0.5], n_scans),
        np.column_stack([starts, starts + 120]),
    )


def simulate_asl(
    rng: np.random.Generator,
    design: Design,
    levels: np.ndarray,
    noise: float = 5.0,
    signal: float | np.ndarray = 1000.0,
    shapes: np.ndarray = SHAPES,
) -> np.ndarray:
    """(nodes, scans) series from (nodes, 3) levels, with linear drift and white noise."""
    regressors = design.regressors(*shapes @ design.stimulus().T)
    series = levels @ regressors.T + np.reshape(signal, (-1, 1))
    series += np.outer(rng.normal(0, noise, len(levels)), design.times / design.times[-1] - 0.5)
    return series + rng.normal(0, noise, series.shape)


def add_asl_run(root: Path, label: str, patient: Patient, seed: int = 0) -> np.ndarray:
    """Give a simulated patient a thin, coarse ASL slab through the lesion.

    Returns where the vessels do not react: the lesion, whose perfusion falls, and 12 mm around it.
    """
    rng, fine = np.random.default_rng(seed), patient.template.grid
    step = max(1, round(6 / fine.zooms[0]))
    coarse = (slice(None, None, step),) * 3
    lesion, brain = patient.lesion[coarse], patient.template.tissue[coarse] > 0
    grid = Grid(lesion.shape, fine.affine * [step, step, step, 1], fine.orientation)
    offset = np.arange(grid.shape[2]) - round(ndimage.center_of_mass(lesion)[2])
    brain &= (offset >= -_SLICES // 2) & (offset < _SLICES // 2)
    still = (ndimage.distance_transform_edt(~lesion, grid.zooms) <= 12) & brain

    grey = matter_at(grid.coordinates(np.flatnonzero(brain))) == GREY
    baseline = np.where(grey | lesion[brain], 10, 4) * rng.normal(1, 0.1, brain.sum())
    gain = np.select([lesion[brain], still[brain]], [-0.5, 0], 1)
    gain = gain * rng.normal(1, 0.15, (2, brain.sum()))
    levels = np.column_stack([1.5 * baseline * gain[0], 0.45 * baseline * gain[1], baseline])
    design = paper_design()
    series = np.zeros((*grid.shape, len(design.w)), np.float32)
    series[brain] = simulate_asl(
        rng, design, levels, signal=1400 - 700 * patient.template.t1w[coarse][brain]
    )
    write_asl(root, label, grid, series, design)
    write_capnogram(root / f"sub-{label}" / "perf" / f"sub-{label}_physio", design)
    return still


def write_asl(root: Path, label: str, grid: Grid, series: np.ndarray, design: Design) -> Path:
    """A run with its companions, under `root` and its derivatives/preproc. Returns its path."""
    stem = Path(f"sub-{label}", "perf", f"sub-{label}")
    tr = float(design.times[1] - design.times[0])
    preproc = root / "derivatives" / "preproc" / stem
    path = Path(f"{preproc}_space-{BUNDLED_SPACE}_desc-preproc_asl.nii.gz")
    image = grid.image(series)
    image.header.set_zooms((*grid.zooms, tr))
    write_image(path, image)
    sidecar = {
        "ArterialSpinLabelingType": "PCASL",
        "PostLabelingDelay": 1.525,
        "RepetitionTimePreparation": tr,
    }
    write_json(path.with_name(path.name.replace(".nii.gz", ".json")), sidecar)
    brain = grid.image(np.asarray(series.any(axis=3), np.uint8))
    write_image(Path(f"{preproc}_space-{BUNDLED_SPACE}_desc-brain_mask.nii.gz"), brain)
    write_table(
        Path(f"{preproc}_aslcontext.tsv"),
        {"volume_type": np.where(design.w > 0, "control", "label")},
    )
    write_table(
        Path(f"{preproc}_desc-confounds_timeseries.tsv"),
        {"framewise_displacement": np.zeros(len(design.w))},
    )
    start, end = design.blocks.T
    events = {"onset": start, "duration": end - start, "trial_type": ["CO2"] * len(start)}
    write_table(Path(f"{root / stem}_events.tsv"), events)
    return path


def write_capnogram(stem: Path, design: Design) -> None:
    """A breath every 4 s, recorded from 10 s before the run."""
    times = np.arange(-10, design.times[-1], 1 / _PHYSIO_HZ)
    air, gas = END_TIDAL_MMHG
    course = Design(times, times, design.blocks).stimulus() @ slow_response(4)
    end_tidal = air + (gas - air) * course
    trace = end_tidal * np.clip(3 * np.sin(2 * np.pi * times / 4), 0, 1)
    with atomic(Path(f"{stem}.tsv.gz")) as stream:
        stream.write(gzip.compress("".join(f"{value:.2f}\n" for value in trace).encode(), mtime=0))
    sidecar = {
        "SamplingFrequency": _PHYSIO_HZ,
        "StartTime": -10,
        "Columns": ["co2"],
        "co2": {"Units": "mmHg"},
    }
    write_json(Path(f"{stem}.json"), sidecar)
