"""Chooses one preprocessed series for each BOLD run, among its spaces, resolutions and echoes."""

import logging
from collections.abc import Callable

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.names import NIFTI, File, acquisition_key, join_entities, same_label
from bids_mrfparc.formats.surfaces import MESHES
from bids_mrfparc.settings import Selection

from .anatomy import find_anatomy
from .index import Index
from .runs import SPACE_ORDER, NativeSeries, is_rest, on_surface

log = logging.getLogger(__name__)

_RESOLUTION_ORDER = ("2", "native", "3")


def find_runs(
    index: Index, selection: Selection, supported: Callable[[str], bool]
) -> dict[str | None, list[File]]:
    """For each session, one series of each selected run, all in one space.

    Empty if the participant has runs, and none of them is selected.
    """
    selected = [
        file
        for file in _series(index, **selection.filters)
        if (not selection.sessions or file.get("ses") in selection.sessions)
        and (not selection.tasks or file.get("task") in selection.tasks)
    ]
    if not selected and _series(index):
        return {}
    preprocessed = [
        file for file in selected if _is_preprocessed(file) and file.get("part") in (None, "mag")
    ]
    candidates = [series for file in preprocessed for series in _into_templates(file, index)]
    if selection.space != "T1w":
        candidates += preprocessed
    usable = [
        file
        for file in candidates
        if supported(file.entities.get("space", ""))
        and selection.space in (None, "T1w", file.get("space"))
    ]
    if not usable:
        raise _nothing_usable(index, selected, selection.space)
    if too_old := _before_bids_names(index):
        log.warning("%s is from fMRIPrep 1.1 or older, and was not used.", too_old[0].root)

    sessions = {
        session: _one_series_each([file for file in usable if file.get("ses") == session])
        for session in sorted({file.get("ses") for file in usable}, key=str)
    }
    chosen = {acquisition_key(file) for files in sessions.values() for file in files}
    for file in selected:
        if acquisition_key(file) not in chosen:
            log.warning(
                "Skipped %s: it has no preprocessed series in the space of the other runs.",
                join_entities(file.acquisition),
            )
    return sessions


def _series(index: Index, **filters: object) -> list[File]:
    files = index.query(**filters | {"suffix": "bold"})
    return [file for file in files if file.get("task") and not file.extension.endswith(".json")]


def _is_preprocessed(file: File) -> bool:
    """A surface run is known by its CIFTI file, or by its left hemisphere's."""
    if file.get("space") not in MESHES.values():
        return file.extension in NIFTI and file.get("desc") == "preproc"
    densities = ("32k", "91k") if file.get("space") == "fsLR" else ("10k", "41k", "164k")
    return (
        on_surface(file)
        and file.get("desc") in (None, "preproc")
        and file.get("hemi") in (None, "L")
        and file.get("den") in (None, *densities)
    )


def _into_templates(file: File, index: Index) -> list[File]:
    """A series in T1w space, once for each template that its own pipeline has a warp to."""
    anatomy = find_anatomy(index, file) if file.get("space") == "T1w" else None
    if anatomy is None or anatomy.t1w.root != file.root:
        return []
    return [
        NativeSeries(
            path=file.path,
            entities=file.entities | {"space": space},
            suffix=file.suffix,
            extension=file.extension,
            dataset=file.dataset,
            root=file.root,
            warp=warp,
        )
        for space, warp in anatomy.to_template.items()
        if space not in MESHES.values()
    ]


def _one_series_each(files: list[File]) -> list[File]:
    spaces = {file.entities["space"] for file in files}
    space = min(spaces, key=lambda space: _space_rank(space, files))
    roots = [file.root for file in files]  # in order of precedence
    in_space = [file for file in files if file.get("space") == space]
    in_space.sort(key=lambda file: (isinstance(file, NativeSeries), roots.index(file.root)))

    chosen = []
    for key in sorted({acquisition_key(file) for file in in_space}):
        copies = [file for file in in_space if acquisition_key(file) == key]
        best = min((file for file in copies if file.root == copies[0].root), key=_series_rank)
        chosen.append(best)
        _tell_choice(best, [file for file in files if acquisition_key(file) == key])
    return chosen


def _space_rank(space: str, files: list[File]) -> tuple[object, ...]:
    in_space = [file for file in files if file.get("space") == space]
    resting = {acquisition_key(file): is_rest(file) for file in in_space}
    return (
        all(isinstance(file, NativeSeries) for file in in_space),
        space in MESHES.values(),
        -sum(resting.values()),
        -len(resting),
        (*SPACE_ORDER, space).index(space),
        space,
    )


def _series_rank(file: File) -> tuple[object, ...]:
    resolution = (file.get("res") or file.get("den") or "native").lstrip("0")
    return (
        isinstance(file, NativeSeries),
        file.get("echo") is not None,
        not same_label(file.get("echo"), "2"),
        file.extension == ".func.gii",
        (*_RESOLUTION_ORDER, resolution).index(resolution),
        resolution,
    )


def _tell_choice(chosen: File, copies: list[File]) -> None:
    name = join_entities(chosen.acquisition)
    if isinstance(chosen, NativeSeries):
        log.info("%s is in T1w space, and is moved by %s.", name, chosen.warp.path.name)
    if len({file.get("echo") for file in copies}) > 1 and chosen.get("echo"):
        log.warning("%s has no combined series, so only %s was used.", name, chosen.path.name)
    for file in copies:
        if file.root != chosen.root and file.get("space") == chosen.get("space"):
            text = "%s is in both %s and %s. The first was used; --derivatives chooses."
            log.warning(text, name, chosen.root, file.root)
        elif file.path != chosen.path:
            log.info("Skipped %s: the same run as %s.", file.path.name, chosen.path.name)


def _before_bids_names(index: Index) -> list[File]:
    """Up to 1.1, fMRIPrep named a series as in sub-01_task-rest_bold_space-T1w_preproc.nii.gz."""
    return [file for file in index.files if file.suffix == "preproc" and "_bold_" in file.path.name]


def _nothing_usable(index: Index, selected: list[File], wanted: str | None) -> InputError:
    template = SPACE_ORDER[0] if wanted in (None, "T1w") else wanted
    rerun = f"with `--level full --output-spaces {template}`."
    if too_old := _before_bids_names(index):
        return refusal(
            "the preprocessed runs are from fMRIPrep 1.1 or older, which is too old.",
            f"Run a current fMRIPrep {rerun} The output of 1.5 and later works.",
            file=too_old[0],
        )
    details: dict[str, object] = {"found": sorted({_pattern(file) for file in selected})}
    if any(file.suffix == "boldref" for file in index.files) and not any(
        map(_is_preprocessed, selected)
    ):
        details["found"] = "reference images but no series, as `--level minimal` writes"
    elif not selected:
        details["found"] = f"no *_bold file for sub-{index.participant}"
    if any(file.get("space") == "T1w" for file in selected):
        details["looked_for"] = (
            f"sub-{index.participant}_from-T1w_to-{template}_mode-image_xfm.h5, "
            "beside the preprocessed T1w"
        )
    return refusal(
        f"there is no preprocessed BOLD run in {wanted or 'a supported template space'}.",
        f"Run fMRIPrep {rerun} "
        "If its output is not in BIDS_DIR/derivatives, pass it with --derivatives.",
        **details,
    )


def _pattern(file: File) -> str:
    """Stands for all runs of the file's kind."""
    kind = file.pick("echo", "part", "space", "desc")
    ending = "".join(f"_{key}-{value}" for key, value in kind.items())
    return f"{file.path.parent}/*{ending}_bold{file.extension}"
