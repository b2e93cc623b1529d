"""Decides what to preprocess for a participant, and what an earlier job has already made."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.dataset.anatomy import checksum, find_anatomy
from bids_mrfparc.dataset.drawn import Drawn, choose_t1w, find_drawn, has_other_contrast
from bids_mrfparc.dataset.index import Dataset, Index
from bids_mrfparc.dataset.lesions import choose_lesion, find_lesion
from bids_mrfparc.dataset.raw import RawRun, derived_series, find_raw_runs, open_raw_run, same_run
from bids_mrfparc.dataset.runs import SPACE_ORDER
from bids_mrfparc.derivatives.preproc import Product, check_folder, preproc_folder
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.notes import Note, collect_notes
from bids_mrfparc.settings import Settings

from .recipe import RECIPE
from .template import Template, find_template

log = logging.getLogger(__name__)

INSTALL = "pip install 'bids-mrfparc[raw]'"
REGISTERED_MASK = "space-T1w_label-L_desc-registered_mask.nii.gz"


@dataclass(frozen=True)
class Reference:
    """The preprocessed T1w that runs are registered to. Its files may be yet to make."""

    t1w: File
    brain_mask: File
    warp: File
    product: Product | None  # None if it is another pipeline's


@dataclass(frozen=True)
class Placed:
    """A lesion mask, and the transforms that take it to the template."""

    path: Path
    transforms: tuple[Path, ...] = ()


@dataclass(frozen=True)
class AnatomyJob:
    product: Product
    file: File
    image: Image


@dataclass(frozen=True)
class LesionJob:
    product: Product
    drawn: Drawn
    scan: File | None  # the scan to register, or None if the mask is on the T1w already
    t1w: File


@dataclass(frozen=True)
class RunJob:
    product: Product
    run: RawRun


@dataclass
class Visit:
    """One session's work."""

    space: str = ""
    template: Template | None = None  # None if another pipeline's warp serves
    reference: Reference | None = None
    mask: File | None = None
    placed: Placed | None = None
    anatomy: AnatomyJob | None = None
    lesion: LesionJob | None = None
    runs: list[RunJob] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @property
    def products(self) -> list[Product]:
        return [job.product for job in (self.anatomy, self.lesion, *self.runs) if job]


@dataclass
class RawPlan:
    participant: str
    visits: list[Visit] = field(default_factory=list)
    replaced: list[Path] = field(
        default_factory=list
    )  # other pipelines' series that must not be used
    notes: list[Note] = field(default_factory=list)
    fault: str | None = None

    @property
    def products(self) -> list[Product]:
        return [product for visit in self.visits for product in visit.products]

    @property
    def to_make(self) -> list[Product]:
        return [product for product in self.products if not product.finished()]


def plan_raw(
    datasets: list[Dataset], participant: str, settings: Settings, analyses: Sequence[Analysis]
) -> RawPlan:
    """`datasets` must not include derivatives/preproc itself."""
    plan, root = RawPlan(participant), preproc_folder(settings.output_dir)
    if settings.preprocess == "never" and not (root / f"sub-{participant}").is_dir():
        return plan
    with collect_notes() as plan.notes:
        try:
            index = Index(datasets, participant)
            derived = derived_series(index, "bold") + derived_series(index, "asl")
            raw = _wanted_runs(index, settings, analyses)
            if settings.preprocess == "always":
                plan.replaced = [
                    file.path for file in derived if any(same_run(file, run) for run in raw)
                ]
                derived = [file for file in derived if file.path not in plan.replaced]
            raw = [run for run in raw if not any(same_run(run, file) for file in derived)]
            chosen = settings.selection.sessions
            for session in sorted(
                {f.get("ses") for f in raw + derived if not chosen or f.get("ses") in chosen},
                key=str,
            ):
                runs, others = (
                    [file for file in files if file.get("ses") == session]
                    for files in (raw, derived)
                )
                with collect_notes() as notes:
                    plan.visits.append(_plan_visit(index, runs, others, settings))
                plan.visits[-1].notes = notes
            if settings.preprocess != "never" and plan.to_make:
                check_folder(root)
                _require_extra(plan, bool(derived) and settings.preprocess == "auto")
        except InputError as error:
            plan.fault = None if settings.preprocess == "never" else str(error)
    return plan


def _wanted_runs(index: Index, settings: Settings, analyses: Sequence[Analysis]) -> list[File]:
    wanted = [analysis for analysis in analyses if settings.wants(analysis.name)]
    return [
        run
        for modality in dict.fromkeys(analysis.modality for analysis in wanted)
        for run in find_raw_runs(index, settings.selection, modality)
        if any(a.modality == modality and a.wants_raw(run, index, settings) for a in wanted)
    ]


def _require_extra(plan: RawPlan, has_others: bool) -> None:
    if find_spec("ants") and find_spec("onnxruntime"):
        return
    missing = plan.to_make
    jobs = [job for visit in plan.visits for job in visit.runs if job.product in missing]
    masks = [visit.lesion.drawn.mask for visit in plan.visits if visit.lesion and not visit.runs]
    if has_others and not masks:
        names = ", ".join(job.run.name for job in jobs)
        log.warning(
            "%s could not be preprocessed without the extra `raw`. Install it with: %s",
            names,
            INSTALL,
        )
        plan.visits = [
            visit
            for visit in plan.visits
            if not any(product in missing for product in visit.products)
        ]
        return
    raise refusal(
        "these files must be preprocessed or registered, and the extra `raw` is not installed.",
        f"Install it with `{INSTALL}`, or pass fMRIPrep's output with --derivatives and the lesion in T1w space.",
        files=[*(job.run.file for job in jobs), *masks],
    )


def _plan_visit(index: Index, runs: list[File], others: list[File], settings: Settings) -> Visit:
    """`runs` are the session's raw runs to preprocess, and `others` its series from other pipelines."""
    if not runs and not has_other_contrast(index):
        return Visit()
    visit, root = (
        _borrow(index, others, settings.selection.space),
        preproc_folder(settings.output_dir),
    )
    if runs and not visit.reference:
        visit.template = _template(others, settings.selection.space, runs[0])
        visit.space = visit.template.space
    if not visit.space:
        return visit

    session, borrowed = (runs or others)[0].pick("sub", "ses"), visit.reference
    like = File(
        Path(),
        session | {"space": visit.space},
        "bold",
        "",
        root=borrowed.t1w.root if borrowed else None,
    )
    with collect_notes():  # The analyses' own plan says all of this again.
        visit.mask = choose_lesion(index, like, settings.lesion)
        # Another pipeline has transforms of its own for each T1w.
        drawn = find_drawn(index, visit.mask, on_t1w=not borrowed) if visit.mask else None
        if not drawn and runs and (lesion := find_lesion(index, like, settings.lesion)):
            visit.placed = Placed(lesion.file.path, tuple(file.path for file in lesion.transforms))
    if not drawn and not runs:
        return Visit()

    t1w = borrowed.t1w if borrowed else choose_t1w(index, session.get("ses"), drawn)
    files = [
        t1w,
        visit.mask,
        drawn.scan if drawn else None,
        *([borrowed.brain_mask, borrowed.warp] if borrowed else []),
    ]
    paths = [file.path for file in files if file] + (
        [visit.template.t1w, visit.template.mask] if visit.template else []
    )
    inputs = (
        RECIPE,
        visit.space,
        settings.random_seed,
        settings.lesion.labels,
        [checksum(p) for p in paths if p],
    )
    if not borrowed:
        _plan_anatomy(visit, Product.of(root, session, "T1w", inputs), t1w)
    if drawn:
        _plan_lesion(visit, Product.of(root, session, "lesion", inputs), drawn, t1w)
    for file in runs:
        run = open_raw_run(file, index)
        own = checksum(file.path), run.metadata, run.slice_times, run.slice_axis, run.volume_types
        visit.runs.append(RunJob(Product.of(root, file.acquisition, file.suffix, inputs, own), run))
    return visit


def _plan_anatomy(visit: Visit, product: Product, t1w: File | None) -> None:
    if t1w is None:
        log.warning(
            "There is no T1w, so the mean functional image was registered straight to the template. "
            "This is less accurate, and gives no native-space map."
        )
        return
    visit.anatomy = AnatomyJob(product, t1w, open_volume(t1w.path))
    warp = product.file(f"from-T1w_to-{visit.space}_mode-image_xfm.h5")
    visit.reference = Reference(
        product.file("desc-preproc_T1w.nii.gz"),
        product.file("desc-brain_mask.nii.gz"),
        warp,
        product,
    )


def _plan_lesion(visit: Visit, product: Product, drawn: Drawn, t1w: File | None) -> None:
    if t1w is None or visit.reference is None:
        cause = (
            "the lesion mask is in native space, and there is no T1w to carry it to the template."
        )
        raise refusal(
            cause, "Add the T1w to the dataset, or supply the mask in MNI space.", mask=drawn.mask
        )
    if drawn.scan is None:
        log.warning(
            "%s is not on the grid of any scan. Check in the report that it lines up.",
            drawn.mask.path.name,
        )
    visit.lesion = LesionJob(product, drawn, None if drawn.scan == t1w else drawn.scan, t1w)
    visit.placed = Placed(product.file(REGISTERED_MASK).path, (visit.reference.warp.path,))


def _borrow(index: Index, others: list[File], wanted: str | None) -> Visit:
    """Use the anatomy of the session's other runs, so that all of them end up in one space."""
    spaces = (
        [wanted] if wanted else [*SPACE_ORDER, *(file.entities.get("space", "") for file in others)]
    )
    for other in sorted(
        others, key=lambda file: [*spaces, file.get("space")].index(file.get("space"))
    ):
        if (anatomy := find_anatomy(index, other)) and anatomy.brain_mask:
            for space in [other.entities.get("space", ""), *spaces]:
                if space.startswith("MNI") and space in spaces and space in anatomy.to_template:
                    reference = Reference(
                        anatomy.t1w, anatomy.brain_mask, anatomy.to_template[space], None
                    )
                    return Visit(space, reference=reference)
    return Visit()


def _template(others: list[File], wanted: str | None, run: File) -> Template:
    taken = [space for file in others if file.suffix == run.suffix and (space := file.get("space"))]
    candidates = [find_template(space) for space in ([wanted] if wanted else dict.fromkeys(taken))]
    template = next((t for t in candidates if t.space in [wanted, *taken]), None) or find_template()
    if wanted and template.space != wanted:
        raise refusal(
            f"raw scans cannot be normalised to {wanted}, because its T1w and brain mask are not on disk.",
            f"Leave out --space to use {template.space}, or fetch that template with TemplateFlow.",
            run=run,
        )
    if taken and template.space not in taken:
        log.warning(
            "This session's other runs are in %s, and their transforms were not found, so they cannot be joined with "
            "runs preprocessed here in %s. --preprocess always puts all runs in one space.",
            taken[0],
            template.space,
        )
    return template
