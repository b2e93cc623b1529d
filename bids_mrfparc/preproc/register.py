"""The steps that register a realigned run, with its distortion corrected if that helps."""

import logging
from dataclasses import dataclass

import numpy as np

from bids_mrfparc.dataset.encoding import WAY_OUT
from bids_mrfparc.errors import refusal
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.coregister import Rigid, coregister
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.registration import RegistrationError
from bids_mrfparc.spaces.resampling import linear_map, moved, resample_mask, widen
from bids_mrfparc.spaces.transforms import pull_back

from .anatomy import lesion_on, normalise_scan
from .checks import Check, judge_rigid, make_check, on_picture_grid, registering
from .distortion import Distortion
from .estimate import from_anatomy, from_field
from .field import Field
from .head import flatten
from .motion import Motion
from .normalise import Warp
from .plan import ByAnatomy, ByFieldMap, Placed, Reference, RunJob
from .scans import find_head, read_reference, require_head, stripping
from .strip import extract_brain
from .template import Template, standard_grid
from .trial import Trial, try_correction

log = logging.getLogger(__name__)

_BEFORE = " before distortion correction"


@dataclass(frozen=True)
class RunRegistration:
    """Where each voxel of the template's grid lies in a run's reference volume, once corrected."""

    grid: Grid
    points: np.ndarray  # (voxels of the grid, 3)
    brain: np.ndarray
    transform: np.ndarray | Warp  # from the T1w's points, or with no T1w, the whole warp
    fit: dict[str, float]
    checks: list[Check]
    trial: Trial | None

    @property
    def distortion(self) -> Distortion | None:
        return self.trial.distortion if self.trial and self.trial.is_applied else None


def register_through_t1w(
    job: RunJob,
    motion: Motion,
    field: Field | None,
    reference: Reference,
    placed: Placed | None,
    options: LesionOptions,
    seed: int,
    after: object,
) -> RunRegistration:
    file, mean, grid = job.run.file, motion.mean, _output_grid(job)
    t1w, brain = read_reference(reference)
    to_t1w = pull_back([reference.warp.path])
    outlined = on_picture_grid(Volume(t1w.data * brain, t1w.grid), to_t1w)

    def register(head: Volume) -> Rigid:
        with registering(file, "the T1w"):
            return coregister(t1w, brain, head, mean.grid, seed)

    def fit(head: Volume) -> tuple[Rigid, np.ndarray]:
        rigid = register(head)
        return rigid, on_picture_grid(moved(head, np.linalg.inv(rigid.matrix)), to_t1w)

    def agreement(other: Distortion) -> float:
        return register(other.unwarp(head)).agreement

    def check(state: str, rigid: Rigid, picture: np.ndarray) -> Check:
        title = f"The mean of {file.path.name}{state}, with the T1w's outlines"
        return make_check(title, {"EdgeAgreement": round(rigid.agreement, 3)}, picture, outlined)

    head = flatten(find_head(mean, file))
    rigid, picture = fit(head)
    if isinstance(job.correction, ByAnatomy):
        lesion = to_t1w(grid.coordinates(np.flatnonzero(lesion_on(placed, grid, options))))
        on_run = moved(t1w, rigid.matrix), brain, linear_map(rigid.matrix)(lesion)
        distortion: Distortion | None = from_anatomy(*on_run, mean, job.correction.axis)
    else:
        distortion = _placed_field(job, field, mean, seed)

    trial = None
    checks = [check(_BEFORE if distortion else "", rigid, picture)]
    if distortion:
        corrected, picture = fit(distortion.unwarp(head))
        trial = try_correction(
            job, distortion, rigid.agreement, corrected.agreement, "the T1w", agreement
        )
        checks.append(check(_after(trial), corrected, picture))
        rigid = corrected if trial.is_applied else rigid
    points = linear_map(rigid.matrix)(to_t1w(grid.coordinates()))
    mask = resample_mask(Volume(brain, t1w.grid), grid, to_t1w)
    measures = judge_rigid(rigid, file)
    return RunRegistration(grid, points, mask, rigid.matrix, measures, checks, trial)


def register_without_t1w(
    job: RunJob,
    motion: Motion,
    field: Field | None,
    template: Template,
    placed: Placed | None,
    options: LesionOptions,
    seed: int,
) -> RunRegistration:
    """A template is too unlike one head to judge a correction, so the field map's image does."""
    file, brain, grid = job.run.file, template.brain(), _output_grid(job)
    mean, means, trial = motion.mean, [], None
    if field and (distortion := _placed_field(job, field, mean, seed)):
        unwarped = distortion.unwarp(mean)
        means = [flatten(find_head(image, file)) for image in (mean, unwarped)]
        with registering(file, "its field map"):
            before, after = (
                coregister(field.anatomy, field.brain, image, mean.grid, seed).agreement
                for image in means
            )
        trial = try_correction(job, distortion, before, after, "the field map's undistorted image")
        mean = unwarped if trial.is_applied else mean
        if job.correction and file in job.correction.files:
            log.warning(
                "%s is part of its own field map and there is no T1w, so nothing could check its "
                "distortion correction. Look at it in the report.",
                file.path.name,
            )
    with stripping(file):
        head = extract_brain(mean, None, is_t1w=False)
    found = normalise_scan(head, file, placed, template, options, seed)
    to_run, checks = found.warp.to_scan(), [found.check]
    if trial:
        for state, image in zip((_BEFORE, _after(trial)), means, strict=True):
            title = f"The mean of {file.path.name}{state}, with the template's outlines"
            picture = on_picture_grid(image, to_run)
            checks.append(make_check(title, {}, picture, on_picture_grid(brain)))
    mask = widen(resample_mask(Volume(brain.data > 0, brain.grid), grid), grid, 3)
    points = to_run(grid.coordinates())
    return RunRegistration(grid, points, mask, found.warp, found.check.fit, checks, trial)


def _placed_field(job: RunJob, field: Field | None, mean: Volume, seed: int) -> Distortion | None:
    if field is None:
        return None
    assert isinstance(job.correction, ByFieldMap)
    require_head(mean, job.run.file)
    try:
        return from_field(field, mean, job.correction.shift_per_hz, seed)
    except RegistrationError as error:
        raise refusal(
            f"a field map could not be aligned with its run: {error}.",
            f"Check in a viewer that both show this participant's brain. {WAY_OUT}",
            run=job.run.file,
            field_map=job.correction.files,
        ) from None


def _after(trial: Trial) -> str:
    return " after distortion correction" + ("" if trial.is_applied else ", which was not applied")


def _output_grid(job: RunJob) -> Grid:
    image = job.run.image
    return standard_grid(2 if Grid.of(image.shape, image.affine).voxel_ml < 2.5**3 / 1000 else 3)
