"""The one place that decides which image a lesion mask was drawn on."""

import logging
from dataclasses import dataclass
from difflib import SequenceMatcher

from bids_mrfparc.derivatives.preproc import NAME as OUR_PREPROCESSING
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_image
from bids_mrfparc.formats.names import File, join_entities
from bids_mrfparc.settings import LesionOptions
from bids_mrfparc.spaces.grid_match import (
    cut_from_template,
    lies_on,
    on_brats_grid,
    on_template_grid,
    same_voxels,
)
from bids_mrfparc.spaces.masks import check_header

from ..index import Index
from ..realignment import (
    from_orig,
    has_entities,
    header,
    is_raw_scan,
    named_sources,
    raw_t1ws,
    stem,
)
from .choice import choose_mask
from .names import CONTRASTS, ENHANCED, T1W, contrast_of, is_mni, named_contrasts, named_space
from .search import Found, search_datasets, search_folder

log = logging.getLogger(__name__)

_ADD_SCAN = (
    "Put the scan that it was drawn on in the dataset, or beside it in --lesion-dir, and it will "
    "be registered. If it already lines up with the T1w or a template, say so in its name: "
    "_space-T1w or _space-MNI152NLin6Asym, for example."
)


@dataclass(frozen=True)
class Drawn:
    """A lesion mask and what it lies on: a template, a scan, or with neither, the T1w's space."""

    mask: File
    image: Image
    template: str | None = None
    scans: tuple[File, ...] = ()  # several if their grids and names cannot tell them apart

    @property
    def scan(self) -> File | None:
        """The scan to register. Refuses if it is not clear which, or if it is not there."""
        if len({join_entities(scan.acquisition) for scan in self.scans}) > 1:
            raise self.unclear()
        if self.scans and not (self.scans[0].path.exists() or self.scans[0].path.is_symlink()):
            cause = "the scan that the lesion mask was drawn on is missing, and must be registered."
            raise refusal(cause, _ADD_SCAN, mask=self.mask, scan=self.scans[0].path.name)
        return self.scans[0] if self.scans else None

    def unclear(self) -> InputError:
        """The refusal for when it matters which of `scans` it is."""
        return refusal(
            "it is not clear which scan the lesion mask was drawn on.",
            "Give the mask that scan's entities, such as its ses- and run-. If it was drawn on the "
            "preprocessed T1w, add _space-T1w to its name.",
            mask=self.mask,
            scans=list(self.scans),
        )


def find_drawn(index: Index, run: File, options: LesionOptions) -> Drawn | None:
    """The mask for a run's session. None, with a warning, if it has none."""
    if options.policy == "ignore":
        log.warning("Lesion masks were ignored, as asked. Any lesion is treated as healthy tissue.")
        return None
    in_folder = search_folder(index, options.folder) if options.folder else Found()
    in_datasets = search_datasets(index)
    mask = choose_mask(in_folder, in_datasets, run, options)
    if mask is None:
        return None
    # The scans in --lesion-dir belong to its masks.
    scans = in_datasets.scans if mask.root else in_folder.scans + in_datasets.scans
    return _locate(index, mask, [scan for scan in scans if not is_mni(named_space(scan))], run)


def _locate(index: Index, mask: File, scans: list[File], run: File) -> Drawn:
    image, space = open_image(mask.path), named_space(mask)
    in_template = space is not None and (is_mni(space) or space == run.get("space"))
    if in_template and mask.get("space"):
        check_header(image)
        return Drawn(mask, image, space)
    on_grid = _scans_under(image, scans)
    # A name such as lesion_MNI_to_T1 speaks of both spaces, and the grid tells which it is in.
    if in_template and (on_template_grid(image) or not on_grid):
        check_header(image)
        return Drawn(mask, image, space)
    if not any(map(_is_bids_scan, on_grid)):
        check_header(image)
    is_normalised = on_template_grid(image) or cut_from_template(image)
    if is_normalised and "brats" not in mask.path.name.lower():
        # Any other image on this grid is a normalised copy, which no rigid registration undoes.
        on_grid = [scan for scan in on_grid if _is_bids_scan(scan)]
        if not on_grid and not mask.get("space"):
            return _on_template_grid(mask, image, run)
    if fitting := _narrow(index, mask, on_grid):
        return Drawn(mask, image, scans=tuple(fitting))
    return _without_scan(index, mask, image, scans)


def _scans_under(image: Image, scans: list[File]) -> list[File]:
    """Those with the mask's very grid, or else those that its grid was made from."""
    headers = [(scan, own) for scan in scans if (own := header(scan))]
    exact = [scan for scan, own in headers if same_voxels(image, own)]
    if not any(map(_is_bids_scan, exact)) and not on_template_grid(image):
        exact += [scan for scan, own in headers if scan not in exact and lies_on(image, own)]
    # Our own T1w must not change the answer that was given before it was made.
    return [scan for scan in exact if not scan.dataset.startswith(OUR_PREPROCESSING)] or exact


def _narrow(index: Index, mask: File, scans: list[File]) -> list[File]:
    """Scans can share a grid although the head moved between them, so the names must decide."""
    sources = named_sources(mask, "SpatialReference", "RawSources", "Sources")
    if len(named := [scan for scan in scans if stem(scan) in sources]) == 1:
        return named
    preprocessed = [scan for scan in scans if _is_preprocessed(scan)]
    if preprocessed and (mask.get("space") == T1W or "desc-preproc" in mask.path.name):
        return preprocessed
    fitting = _of_contrast(mask, [scan for scan in scans if has_entities(scan, mask)] or scans)
    if not fitting:
        return []
    if raw := [scan for scan in fitting if is_raw_scan(scan)]:
        fitting = [scan for scan in raw if has_entities(mask, scan)] or raw
    elif preprocessed := [scan for scan in fitting if _is_preprocessed(scan)]:
        unseen = [s for s in _unseen(index) if has_entities(s, mask) and has_entities(mask, s)]
        fitting = preprocessed + unseen
    else:
        fitting = [max(fitting, key=lambda scan: _likeness(scan, mask))]
    if not _is_preprocessed(fitting[0]):
        _warn_if_unsure(mask, fitting, scans, sources)
    return fitting


def _warn_if_unsure(mask: File, fitting: list[File], scans: list[File], sources: set[str]) -> None:
    """`scans` all have the mask's grid. `sources` are the files that its sidecar names."""
    taken, contrasts = fitting[0], named_contrasts(mask)
    rivals = [s for s in scans if is_raw_scan(s) and has_entities(s, mask) and s not in fitting]
    if contrasts:  # A scan with contrast agent is a T1w too.
        rivals = [scan for scan in rivals if contrasts == [T1W] and scan.suffix == T1W]
    named = {name for name in sources if name.rpartition("_")[2] in CONTRASTS}
    names_another = named and not named & set(map(stem, fitting))
    if is_raw_scan(taken) and (names_another or not has_entities(taken, mask)):
        log.warning(
            "The lesion mask %s was taken to be drawn on %s, which has its grid, though its name "
            "or sidecar points to another scan. If so, add that scan: the head may have moved.",
            mask.path.name,
            taken.path.name,
        )
    elif rivals:
        log.warning(
            "The lesion mask %s was taken to be drawn on %s, though %s has the same grid. If that "
            "is wrong, put the other scan's entities or contrast in the mask's name.",
            mask.path.name,
            taken.path.name,
            rivals[0].path.name,
        )


def _of_contrast(mask: File, scans: list[File]) -> list[File]:
    """Those of the contrast that the mask names, else that came with it, else that serves best."""
    named = named_contrasts(mask)
    fitting = [scan for scan in scans if contrast_of(scan) in (*named, None)]
    if named and (fitting or _needs_its_scan(mask)):
        scans = fitting
    elif loose := [scan for scan in scans if not scan.root]:
        beside = {contrast_of(scan) or T1W for scan in loose}
        scans = [scan for scan in scans if (contrast_of(scan) or T1W) in beside]
    order = [list(CONTRASTS).index(contrast_of(scan) or T1W) for scan in scans]
    return [scan for scan, place in zip(scans, order, strict=True) if place == min(order)]


def _without_scan(index: Index, mask: File, image: Image, scans: list[File]) -> Drawn:
    """No scan that is here fits the mask's grid and name."""
    space, claimed = named_space(mask), mask.get("space")
    if on_brats_grid(image):
        raise refusal(
            "the lesion mask is on the grid of a BraTS tool (SRI24 space), not on the "
            "participant's own scan, and its image is missing.",
            "Put the T1 that the tool wrote on that grid beside the mask, under the participant's "
            "label, and it will be registered.",
            mask=mask,
        )
    if space == "fsnative":
        return Drawn(mask, image)
    if space:
        named = [s for s in scans if s.suffix == space and is_raw_scan(s) and has_entities(s, mask)]
        if not named:
            raise _missing(mask, f"is in the space {space}")
        return _assume(Drawn(mask, image, scans=tuple(named)))
    if claimed == T1W:
        return _assume(Drawn(mask, image))
    unseen = [scan for scan in _unseen(index) if has_entities(scan, mask)]
    if _needs_its_scan(mask):
        unseen = [scan for scan in unseen if named_contrasts(mask) == [ENHANCED] and scan.get("ce")]
        if not unseen:
            raise _missing(mask, f"was drawn on a {named_contrasts(mask)[0]}, by its name")
    if not unseen and any(scan.suffix == T1W and header(scan) for scan in scans):
        raise _missing(mask, "is not on the grid of any of the participant's scans")
    return _assume(Drawn(mask, image, scans=tuple(unseen)))


def _on_template_grid(mask: File, image: Image, run: File) -> Drawn:
    if mask.root:
        raise refusal(
            "the lesion mask has no space in its name, which means T1w space, but it lies on an "
            "MNI grid.",
            f"Add space-{run.get('space')} to its name if it is normalised, or else space-T1w.",
            mask=mask,
        )
    text = "The lesion mask %s names no space. It lies on an MNI grid, and was taken to be in MNI."
    log.warning(text, mask.path.name)
    return Drawn(mask, image, "MNI")


def _assume(drawn: Drawn) -> Drawn:
    log.warning(
        "No scan here has the grid of the lesion mask %s, so its name alone says where it lies. "
        "Check in the report that it lines up.",
        drawn.mask.path.name,
    )
    return drawn


def _missing(mask: File, where: str) -> InputError:
    cause = f"the lesion mask {where}, so it may not line up with the T1w, and its scan is missing."
    return refusal(cause, _ADD_SCAN, mask=mask)


def _unseen(index: Index) -> list[File]:
    """The raw T1w scans that a pipeline realigned, and that cannot be read here."""
    raw = {stem(scan): scan for scan in raw_t1ws(index)}
    scans = []
    for transform in from_orig(index):
        path = transform.path.with_name(f"{join_entities(transform.acquisition)}_T1w.nii.gz")
        scan = File.parse(path, transform.dataset, transform.root)
        scans.append(raw.get(stem(scan), scan))
    return [scan for scan in scans if not header(scan)]


def _needs_its_scan(mask: File) -> bool:
    named = named_contrasts(mask)
    return bool(named) and T1W not in named and mask.get("space") != T1W


def _is_bids_scan(scan: File) -> bool:
    """As against a copy that some tool made."""
    return is_raw_scan(scan) or _is_preprocessed(scan)


def _is_preprocessed(scan: File) -> bool:
    is_t1w = (scan.suffix, scan.get("desc"), scan.get("space")) == (T1W, "preproc", None)
    return is_t1w and scan.root is not None


def _likeness(scan: File, mask: File) -> float:
    return SequenceMatcher(None, str(scan.path), str(mask.path), autojunk=False).ratio()
