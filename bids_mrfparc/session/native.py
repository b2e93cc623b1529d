"""Copies a result's maps onto the participant's own T1w, whichever analysis made them."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.native import is_map, native_name, write_backdrop, write_native
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_image, open_volume, stream_volumes
from bids_mrfparc.methods.alignment import closest_similarity
from bids_mrfparc.methods.intensity import grey
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.native import NativeLookup
from bids_mrfparc.spaces.resampling import crop
from bids_mrfparc.spaces.transforms import pull_back

from .native_plan import Native

log = logging.getLogger(__name__)

_ROUND_TRIP_MM = 3
_HEAD_MARGIN_MM = 20


def add_native(
    stage: Path, written: tuple[Path, dict[str, Any]], native: Native | None, kept: list[Record]
) -> tuple[Path, dict[str, Any]]:
    """Copy the maps of a staged result onto the T1w, and add them to its record.

    Bad input costs only the copies, with a warning. So does a `kept` result that has their names.
    """
    path, record = written
    folder = stage / path.parent
    names = [name for name in record["Files"] if is_map(name)]
    if native is None or not names:
        return written
    for other in kept:
        if {native_name(name) for name in names} & set(other["Files"]):
            warning = (
                f"There are no maps on the T1w, because those of {other.path.name} have the same "
                "names. To get them, use another output folder."
            )
            return _with_warning(written, warning)
    bundle = Bundle(folder, {})
    try:
        backdrop = _copy_maps(
            bundle, [open_image(folder / name) for name in names], native, path.name
        )
    except InputError as error:
        cause = " ".join(str(error).rpartition("\n")[0].split())
        warning = (
            f"There are no maps on the T1w, because {cause}. Copy that file again, or make it anew."
        )
        return _with_warning(written, warning)
    described = {"T1w": native.t1w.uri, "Transform": native.inverse.uri, "Backdrop": backdrop}
    return path, record | {"Files": record["Files"] + bundle.files, "Native": described}


def _with_warning(
    written: tuple[Path, dict[str, Any]], warning: str
) -> tuple[Path, dict[str, Any]]:
    path, record = written
    log.warning("%s", warning)
    return path, record | {"Warnings": [*record["Warnings"], warning]}


def _copy_maps(bundle: Bundle, maps: list[Image], native: Native, record_name: str) -> str:
    t1w = Volume.read(open_volume(native.t1w.path))
    lesion = native.lesion_on(t1w.grid)
    supports: list[Volume] = []
    for image in maps:
        support = _support(supports, image)
        for volume in _volumes(image):
            support.data[volume != 0] = True
    to_template = pull_back([native.inverse.path])
    lookups = [NativeLookup.of(t1w.grid, to_template, support) for support in supports]
    nodes = max((lookup.nodes for lookup in lookups), key=len)
    if len(nodes) < 4:
        raise refusal(
            "the transform puts no result on the T1w.", "", transform=native.inverse, t1w=native.t1w
        )
    points = t1w.grid.coordinates(nodes[:: len(nodes) // 2000 + 1])
    in_template = to_template(points)
    del to_template  # A displacement field can take hundreds of MB.
    _check_round_trip(native, points, in_template)

    for image in maps:
        lookup = lookups[[support is _support(supports, image) for support in supports].index(True)]
        maps_lesion = "_desc-inlesion_" in image.path.name or "_statmap." in image.path.name
        lookup = lookup if maps_lesion else lookup.without(lesion)
        write_native(
            bundle, image, t1w.grid, map(lookup, _volumes(image)), native.t1w, native.inverse
        )

    around = t1w.grid.scatter(nodes, np.ones(len(nodes), bool)) | lesion
    head, outline = (
        crop(Volume(data, t1w.grid), around, _HEAD_MARGIN_MM) for data in (t1w.data, lesion)
    )
    upright = closest_similarity(points, in_template)
    return write_backdrop(
        bundle, record_name, Volume(grey(head.data), head.grid), outline.data, upright
    )


def _volumes(image: Image) -> Iterator[np.ndarray]:
    grid = Grid.of(image.shape, image.affine)
    return (grid.orient(volume) for volume in stream_volumes(image))


def _support(supports: list[Volume], image: Image) -> Volume:
    """The one on the image's grid, which is added if it is new."""
    grid = Grid.of(image.shape, image.affine)
    if not any(support.grid.matches(grid) for support in supports):
        supports.append(Volume(np.zeros(grid.shape, bool), grid))
    return next(support for support in supports if support.grid.matches(grid))


def _check_round_trip(native: Native, points: np.ndarray, in_template: np.ndarray) -> None:
    """A file can be readable and still belong to another scan."""
    if native.forward and native.forward.path.is_file():
        error = np.median(
            np.linalg.norm(pull_back([native.forward.path])(in_template) - points, axis=1)
        )
        if not error <= _ROUND_TRIP_MM:
            cause = f"the transforms to and from the template disagree by {error:.0f} mm."
            raise refusal(cause, "", file=native.inverse)
