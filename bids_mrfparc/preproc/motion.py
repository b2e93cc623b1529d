"""The steps that read a raw run, and find its steady state, head motion and T2*."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from bids_mrfparc.dataset.raw import RawRun
from bids_mrfparc.errors import refusal
from bids_mrfparc.formats.images import Image, stream_volumes
from bids_mrfparc.methods.denoise import count_unsteady
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.registration import RegistrationError, centre_of_mass
from bids_mrfparc.spaces.resampling import moved, resample

from .methods.echoes import combine_echoes, decay_rate
from .methods.motion import remove_zigzag, to_matrices, to_parameters
from .methods.slice_timing import align_slices
from .realign import Tracker, realigned

# The other kinds of ASL volume do not look like a head.
_SCANS = ("bold", "label", "control", "m0scan")


@dataclass(frozen=True)
class Survey:
    n_dummy: int
    kinds: np.ndarray  # (volumes,) "bold", or the ASL volume type
    references: dict[str, Volume]  # by kind


@dataclass(frozen=True)
class Motion:
    n_dummy: int
    matrices: np.ndarray  # (volumes, 4, 4), from the reference's points to each volume's
    parameters: np.ndarray  # (volumes, 6)
    mean: Volume
    decay_rate: Volume | None = None  # 1 / T2*, of a run with echoes


def read_volumes(image: Image) -> Iterator[np.ndarray]:
    """In RAS order, with 0 for what is not finite."""
    grid = Grid.of(image.shape, image.affine)
    for volume in stream_volumes(image):
        yield np.nan_to_num(grid.orient(volume).astype(np.float32), posinf=0, neginf=0)


def timed_volumes(run: RawRun, motion: Motion) -> Iterator[np.ndarray]:
    """The volumes with their echoes combined, after slice-timing correction.

    The bright first ones would ring, and skip the latter.
    """
    volumes = _combined(run, motion) if run.echoes else read_volumes(run.image)
    if not run.slice_times:
        yield from volumes
        return
    grid = Grid.of(run.image.shape, run.image.affine)
    series = np.fromiter(volumes, np.dtype((np.float32, grid.shape)), run.image.n_volumes)
    axis, direction = grid.orientation[run.slice_axis].astype(int)
    align_slices(
        series[motion.n_dummy :],
        np.array(run.slice_times)[::direction],
        axis,
        run.metadata["RepetitionTime"],
    )
    yield from series


def _combined(run: RawRun, motion: Motion) -> Iterator[np.ndarray]:
    """The weights follow the head, so that the echoes need not be interpolated."""
    rate, times = motion.decay_rate, np.array([echo.seconds for echo in run.echoes])
    assert rate is not None
    series = [read_volumes(echo.image) for echo in run.echoes]
    for matrix, *echoes in zip(motion.matrices, *series, strict=True):
        here = resample(moved(rate, matrix), rate.grid, outside=None)
        yield combine_echoes(np.array(echoes), times, here.data)


def survey_run(run: RawRun) -> Survey:
    """Choose a steady volume in which the head lay still. Label and control each get their own."""
    kinds = np.array(run.volume_types or ["bold"] * run.image.n_volumes)
    means, changes = np.zeros(len(kinds)), np.full(len(kinds), np.inf)
    previous: dict[str, np.ndarray] = {}
    for t, volume in enumerate(read_volumes(run.image)):
        if kinds[t] in _SCANS and np.ptp(volume) == 0:
            raise refusal(
                f"volume {t + 1} of a run is blank.",
                "Export the run from the scanner again.",
                run=run.file,
            )
        means[t] = volume.mean()
        if kinds[t] in previous:
            changes[t] = np.abs(volume - previous[kinds[t]]).mean()
        previous[kinds[t]] = volume

    n_dummy = 0 if run.volume_types else count_unsteady(means)
    main = "control" if run.volume_types else "bold"
    steady = np.flatnonzero(kinds == main)[n_dummy:]
    chosen = {int(steady[changes[steady].argmin()]): main}
    if run.volume_types:
        labels = np.flatnonzero(kinds == "label")
        chosen[int(labels[np.abs(labels - min(chosen)).argmin()])] = "label"
    grid = Grid.of(run.image.shape, run.image.affine)
    volumes = enumerate(islice(read_volumes(run.image), max(chosen) + 1))
    return Survey(
        n_dummy, kinds, {chosen[t]: Volume(volume, grid) for t, volume in volumes if t in chosen}
    )


def track_motion(run: RawRun, survey: Survey, first: int, last: int, seed: int) -> np.ndarray:
    """The matrices of the volumes from `first` up to `last`."""
    trackers = {kind: Tracker(volume) for kind, volume in survey.references.items()}
    main = trackers.get("control") or trackers["bold"]
    matrices = np.tile(np.eye(4), (last - first, 1, 1))
    for t, volume in enumerate(islice(read_volumes(run.image), first, last), first):
        kind = survey.kinds[t]
        if kind not in _SCANS:
            continue
        same_contrast = kind in trackers and t >= survey.n_dummy
        try:
            matrices[t - first] = trackers.get(kind, main).locate(volume, seed, same_contrast)
        except RegistrationError:
            cause = f"volume {t + 1} of a run could not be aligned with the others."
            fix = "Check it in a viewer, and export the run again."
            raise refusal(cause, fix, run=run.file) from None
    return matrices


def gather_motion(run: RawRun, survey: Survey, parts: list[np.ndarray]) -> Motion:
    reference, kinds = survey.references.get("control") or survey.references["bold"], survey.kinds
    centre, grid = centre_of_mass(reference), reference.grid
    parameters = to_parameters(np.concatenate(parts), centre)
    if run.volume_types:
        parameters = remove_zigzag(parameters, kinds == "label", kinds == "control")
        times, known = np.arange(len(kinds)), np.isin(kinds, _SCANS)
        parameters = np.column_stack(
            [np.interp(times, times[known], column[known]) for column in parameters.T]
        )
    matrices = to_matrices(parameters, centre)

    used = np.isin(kinds, list(survey.references))
    used[: survey.n_dummy] = False

    def mean(image: Image) -> np.ndarray:
        volumes = compress(read_volumes(image), used)
        total = sum(realigned(volumes, grid, matrices[used], grid.coordinates(), order=1))
        return np.reshape(total / used.sum(), grid.shape)

    if not run.echoes:
        return Motion(survey.n_dummy, matrices, parameters, Volume(mean(run.image), grid))
    means = np.array([mean(echo.image) for echo in run.echoes])
    echo_times = np.array([echo.seconds for echo in run.echoes])
    rate = decay_rate(means, echo_times)
    combined = Volume(combine_echoes(means, echo_times, rate), grid)
    return Motion(survey.n_dummy, matrices, parameters, combined, Volume(rate, grid))
