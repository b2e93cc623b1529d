"""Plans the preprocessing of one session: its T1w, its lesion's scan and its runs."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_mrfparc.dataset.anatomy import choose_t1w, find_anatomy
from bids_mrfparc.dataset.encoding import Incomplete, encoding_axis, shift_per_hz
from bids_mrfparc.dataset.fieldmaps import find_field_map
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.dataset.lesions import REGISTRATION, checksum, find_drawn, find_route
from bids_mrfparc.dataset.raw import RawRun, open_raw_run
from bids_mrfparc.dataset.runs import SPACE_ORDER
from bids_mrfparc.derivatives.preproc import Product
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.formats.names import File
from bids_mrfparc.formats.sidecars import Metadata
from bids_mrfparc.notes import collect_notes
from bids_mrfparc.settings import Settings
from bids_mrfparc.spaces.grid import Grid

from .plan import AnatomyJob, ByAnatomy, ByFieldMap, LesionJob, Placed, Reference, RunJob, Visit
from .recipe import RECIPE
from .template import Template, find_template

log = logging.getLogger(__name__)


def plan_visit(
    index: Index, runs: list[File], others: list[File], settings: Settings, root: Path
) -> Visit:
    """`runs` are raw and to be preprocessed into `root`. `others` are other pipelines' series."""
    with collect_notes() as notes:
        if runs:
            visit = _plan(index, runs, others, settings, root)
        else:
            visit = Visit()
            with suppress(InputError):  # The analyses' own plan reports it, among their faults.
                visit = _plan(index, runs, others, settings, root)
    visit.notes = notes
    return visit


def _plan(
    index: Index, runs: list[File], others: list[File], settings: Settings, root: Path
) -> Visit:
    visit = _borrow(index, others, settings.selection.space)
    borrowed, session = visit.reference, (runs or others)[0].pick("sub", "ses")
    if not borrowed:
        if not runs:
            return Visit()
        visit.template = _template(others, settings.selection.space, runs[0])
        visit.space = visit.template.space

    entities = session | {"space": visit.space}
    future_run = File(Path(), entities, "bold", "", root=borrowed.t1w.root if borrowed else None)
    with collect_notes():  # The analyses' own plan says all of this again.
        drawn = visit.drawn = find_drawn(index, future_run, settings.lesion)
        # With a T1w of our own, no other pipeline's transforms serve.
        lesion = None
        if drawn and (borrowed or drawn.template):
            lesion = find_route(index, drawn, future_run)
    if not runs and (lesion or not drawn):
        return Visit()

    if borrowed:
        t1w: File | None = borrowed.t1w
    else:
        t1w = choose_t1w(index, session.get("ses"), drawn.scans if drawn else ())
    scan = drawn.scan if drawn and not lesion else None
    files = [t1w, drawn.mask if drawn else None, scan, *(lesion.transforms if lesion else ())]
    paths: list[Path | None] = [file.path for file in files if file]
    if borrowed:
        paths += [borrowed.brain_mask.path, borrowed.warp.path]
    elif visit.template:
        paths += [visit.template.t1w, visit.template.mask]
    checksums = [checksum(path) for path in paths if path]
    if drawn:  # The header of a pair is in another file.
        checksums.append(str(drawn.image.affine.round(3).tolist()))
    inputs = RECIPE, visit.space, settings.random_seed, sorted(settings.lesion.labels), checksums

    if not borrowed:
        _plan_anatomy(visit, Product.of(root, session, "T1w", inputs), t1w)
    if lesion:
        visit.placed = Placed(lesion.file.path, tuple(file.path for file in lesion.transforms))
    elif drawn:
        _plan_lesion(visit, Product.of(root, session, "lesion", inputs), drawn.mask, scan, t1w)
    for file in runs:
        # The T1w's product must not keep these notes, since it outlives the run's.
        with collect_notes() as notes:
            run = open_raw_run(file, index, settings.selection)
            correction = _plan_correction(run, index, settings, visit.reference is not None)
        own = _run_inputs(run, correction)
        product = Product.of(root, file.acquisition, file.suffix, inputs, own)
        visit.runs.append(RunJob(product, run, correction, notes))
    return visit


def _plan_correction(
    run: RawRun, index: Index, settings: Settings, has_t1w: bool
) -> ByFieldMap | ByAnatomy | None:
    if settings.distortion_correction == "never":
        return None
    sidecars = Metadata(run.file, index.files)
    with _unless_incomplete(f"The field map of {run.name} was not used"):
        if field_map := find_field_map(run, index):
            return ByFieldMap(field_map, shift_per_hz(run.file, run.image, sidecars))
    if settings.distortion_correction != "anatomy":
        return None
    if not has_t1w:
        log.warning("Without a T1w, %s could not be corrected by its anatomy.", run.name)
        return None
    with _unless_incomplete(f"{run.name} was not corrected by its anatomy"):
        orientation = Grid.of(run.image.shape, run.image.affine).orientation
        return ByAnatomy(int(orientation[encoding_axis(run.file, sidecars), 0]))
    return None


@contextmanager
def _unless_incomplete(outcome: str) -> Iterator[None]:
    """Some scanners' files never give all that a correction needs, and their runs still serve."""
    try:
        yield
    except Incomplete as missing:
        log.warning("%s: %s", outcome, missing)


def _run_inputs(run: RawRun, correction: ByFieldMap | ByAnatomy | None) -> list[object]:
    """All that shapes a run's product, beside the session's anatomy."""
    inputs = [checksum(run.file.path), run.metadata, run.slice_times, run.slice_axis]
    inputs += [run.volume_types, [(checksum(echo.file.path), echo.seconds) for echo in run.echoes]]
    if correction:
        inputs += [correction.parameters, [checksum(file.path) for file in correction.files]]
    return inputs


def _plan_anatomy(visit: Visit, product: Product, t1w: File | None) -> None:
    if t1w is None:
        log.warning(
            "There is no T1w, so the mean functional image was registered straight to the "
            "template. This is less accurate, and gives no native-space map."
        )
        return
    visit.anatomy = AnatomyJob(product, t1w, open_volume(t1w.path))
    visit.reference = Reference(
        product.file("desc-preproc_T1w.nii.gz"),
        product.file("desc-brain_mask.nii.gz"),
        product.file(f"from-T1w_to-{visit.space}_mode-image_xfm.h5"),
        product,
    )


def _plan_lesion(
    visit: Visit, product: Product, mask: File, scan: File | None, t1w: File | None
) -> None:
    if t1w is None or visit.reference is None:
        raise refusal(
            "the lesion mask is in native space, and there is no T1w to carry it to the template.",
            "Add the T1w to the dataset, or supply the mask in MNI space.",
            mask=mask,
        )
    transforms = [visit.reference.warp.path]
    if scan and scan.path != t1w.path:
        open_volume(scan.path)
        visit.lesion = LesionJob(product, scan, t1w)
        transforms.insert(0, product.file(REGISTRATION).path)
    visit.placed = Placed(mask.path, tuple(transforms))


def _borrow(index: Index, others: list[File], wanted: str | None) -> Visit:
    """Use the anatomy of the session's other runs, so that all of them end up in one space."""
    taken = [file.entities.get("space", "") for file in others]
    spaces = [wanted] if wanted else [*SPACE_ORDER, *taken]
    order = [*spaces, *taken]
    for other in sorted(others, key=lambda file: order.index(file.entities.get("space", ""))):
        if (anatomy := find_anatomy(index, other)) and anatomy.brain_mask:
            for space in [other.entities.get("space", ""), *spaces]:
                if space.startswith("MNI") and space in spaces and space in anatomy.to_template:
                    warp = anatomy.to_template[space]
                    reference = Reference(anatomy.t1w, anatomy.brain_mask, warp, None)
                    return Visit(space, reference=reference)
    return Visit()


def _template(others: list[File], wanted: str | None, run: File) -> Template:
    taken = [space for file in others if file.suffix == run.suffix and (space := file.get("space"))]
    candidates = [find_template(space) for space in ([wanted] if wanted else dict.fromkeys(taken))]
    template = next((t for t in candidates if t.space in [wanted, *taken]), None) or find_template()
    if wanted and template.space != wanted:
        raise refusal(
            f"raw scans cannot be normalised to {wanted}, because its T1w and brain mask are not "
            "on disk.",
            f"Leave out --space to use {template.space}, or fetch that template with TemplateFlow.",
            run=run,
        )
    if taken and template.space not in taken:
        log.warning(
            "This session's other runs are in %s, and their transforms were not found, so they "
            "cannot be joined with runs preprocessed here in %s. --preprocess always puts all runs "
            "in one space.",
            taken[0],
            template.space,
        )
    return template
