"""BOLD runs of a simulated patient, with drift, head motion and physiological noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_mrfparc.dataset.confounds import MOTION
from bids_mrfparc.methods.delays import delayed
from bids_mrfparc.methods.denoise import framewise_displacement
from bids_mrfparc.methods.glm import Events, responses
from bids_mrfparc.methods.smoothing import Smoother
from bids_mrfparc.spaces.tissue import CSF, WHITE

from .patient import Patient

BLOCK_SECONDS = 15.0
# The 7-network system of each of the 17. Networks of one system share part of their signal.
_SYSTEM = np.array([0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 5, 6, 6, 6, 6])
_NETWORK_PERCENT = 0.3
_LOCAL_FWHM_MM = 10.0


@dataclass(frozen=True)
class Scan:
    bold: np.ndarray  # (x, y, z, time), int16
    confounds: dict[str, np.ndarray]
    events: Events | None


def slow_signals(rng: np.random.Generator, count: int, n_volumes: int, tr: float) -> np.ndarray:
    """(count, time) unit-variance noise, most of it below 0.1 Hz."""
    signals = ndimage.gaussian_filter1d(
        rng.standard_normal((count, n_volumes)), 2.0 / tr, mode="wrap"
    )
    return (signals / signals.std(axis=1, keepdims=True)).astype(np.float32)


def network_signals(rng: np.random.Generator, n_volumes: int, tr: float) -> np.ndarray:
    """(18, time): zeros for label 0, then each network's signal."""
    own, system, everywhere = (slow_signals(rng, count, n_volumes, tr) for count in (17, 7, 1))
    signals = np.sqrt(0.6) * own + np.sqrt(0.3) * system[_SYSTEM] + np.sqrt(0.1) * everywhere
    return np.vstack([np.zeros(n_volumes), signals]).astype(np.float32)


def _local_signals(
    rng: np.random.Generator, brain: np.ndarray, zooms: np.ndarray, n_volumes: int, tr: float
) -> np.ndarray:
    """Slow activity that neighbours share whatever their network, and that survives smoothing."""
    smooth = Smoother(zooms, _LOCAL_FWHM_MM)
    fields = np.array(
        [smooth(rng.standard_normal(brain.shape, np.float32))[brain] for _ in range(n_volumes)]
    )
    signals = ndimage.gaussian_filter1d(np.ascontiguousarray(fields.T), 2.0 / tr, mode="wrap")
    return signals / signals.std()


def motor_events(seconds: float) -> Events:
    onset = np.arange(10, seconds - BLOCK_SECONDS, 2 * BLOCK_SECONDS)
    names = tuple(("finger", "foot", "tongue")[i % 3] for i in range(len(onset)))
    return Events(onset, np.full(len(onset), BLOCK_SECONDS), names)


def simulate_scan(
    rng: np.random.Generator,
    patient: Patient,
    n_volumes: int = 180,
    tr: float = 2.0,
    noise: float = 1.0,
    task_percent: float | None = None,
    delay: np.ndarray | None = None,
) -> Scan:
    """A resting run, or a motor run whose response is `task_percent` of the signal.

    At a `noise` of 1, the atlas's networks are about as cohesive as in real runs. `delay` is a
    volume of the seconds by which blood is late.
    """
    base = patient.template
    brain, voxel_mm = base.tissue > 0, base.grid.zooms[0]
    n_voxels, times = int(brain.sum()), tr * np.arange(n_volumes)

    percent = network_signals(rng, n_volumes, tr)[patient.networks[brain]]
    percent[patient.lesion[brain]] = 2 * slow_signals(rng, 1, n_volumes, tr)
    percent += rng.standard_normal((n_voxels, n_volumes), np.float32) * np.float32(
        2 * noise * (3 / voxel_mm) ** 1.5
    )
    percent += 1.4 * noise * _local_signals(rng, brain, base.grid.zooms, n_volumes, tr)
    percent *= _NETWORK_PERCENT

    motion = (
        slow_signals(rng, 6, n_volumes, tr).cumsum(axis=1) * np.repeat([0.02, 0.0003], 3)[:, None]
    )
    jolts = rng.choice(np.arange(5, n_volumes), rng.integers(0, 5), replace=False)
    motion[2, jolts] += 0.8
    artefacts = np.vstack(
        [
            motion / motion.std(axis=1, keepdims=True),
            times / times[-1] * 6,
            slow_signals(rng, 2, n_volumes, tr),
        ]
    )
    loadings = np.transpose(
        [
            ndimage.gaussian_filter(rng.standard_normal(brain.shape), 15 / voxel_mm, mode="wrap")[
                brain
            ]
            for _ in artefacts
        ]
    )
    loadings *= 0.1 / loadings.std(axis=0)
    loadings[:, -2:] += np.where(base.tissue[brain] >= WHITE, 0.5, 0.15)[:, None]
    percent += loadings.astype(np.float32) @ artefacts.astype(np.float32)
    spikes = rng.normal(0, 3, (n_voxels, len(jolts)))
    percent[:, jolts] += spikes

    events = None if task_percent is None else motor_events(n_volumes * tr)
    if events:
        for name, response in zip(events.conditions, responses(events, times).T, strict=True):
            percent[patient.motor_areas[name][brain]] += task_percent * response

    if delay is not None:
        late = delay[brain] > 0
        # What the head and the scanner add is never late.
        on_time = loadings[late, :-2] @ artefacts[:-2]
        on_time[:, jolts] += spikes[late]
        percent[late] = on_time + delayed(percent[late] - on_time, delay[brain][late], tr)

    intensity = np.where(patient.lesion, 1500, 1400 - 700 * base.t1w)[brain].astype(np.float32)
    series = intensity[:, None] * (1 + percent / 100)
    bold = np.zeros((*brain.shape, n_volumes), np.int16)
    bold[brain] = np.rint(series)
    confounds = dict(zip(MOTION, motion, strict=True))
    confounds["framewise_displacement"] = np.append(np.nan, framewise_displacement(motion.T)[1:])
    confounds["global_signal"] = series.mean(axis=0, dtype=np.float64)
    for name, tissue in (("white_matter", WHITE), ("csf", CSF)):
        confounds[name] = series[base.tissue[brain] == tissue].mean(axis=0, dtype=np.float64)
    return Scan(bold, confounds, events)
