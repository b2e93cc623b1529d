"""Copies a result's maps onto the participant's own T1w, whichever analysis made them."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.files import read_rows
from bids_mrfparc.derivatives.head import Warp
from bids_mrfparc.derivatives.native import is_map, native_name, write_backdrop, write_native
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_image, open_volume, stream_volumes
from bids_mrfparc.methods.alignment import closest_similarity
from bids_mrfparc.methods.intensity import grey
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.native import NativeLookup, SmoothLookup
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
    masks = [folder / name for name in record["Files"] if name.endswith("_label-L_mask.nii.gz")]
    try:
        maps = [open_image(folder / name) for name in names]
        backdrop = _copy_maps(bundle, maps, masks, native, path.name)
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


def _copy_maps(
    bundle: Bundle, maps: list[Image], masks: list[Path], native: Native, record_name: str
) -> str:
    """`masks` are the lesion in the template, if the result has it. Returns the backdrop's name."""
    t1w = Volume.read(open_volume(native.t1w.path))
    lesion = native.lesion_on(t1w.grid)
    groups = _by_grid(maps)
    to_template = pull_back([native.inverse.path])
    lookups = [NativeLookup.of(t1w.grid, to_template, _support(group)) for group in groups]
    nodes = max((lookup.nodes for lookup in lookups), key=len)
    if len(nodes) < 4:
        raise refusal(
            "the transform puts no result on the T1w.", "", transform=native.inverse, t1w=native.t1w
        )
    points = t1w.grid.coordinates(nodes[:: len(nodes) // 2000 + 1])
    in_template = to_template(points)
    around = t1w.grid.scatter(nodes, np.ones(len(nodes), bool)) | lesion
    head, outline = (
        crop(Volume(data, t1w.grid), around, _HEAD_MARGIN_MM) for data in (t1w.data, lesion)
    )
    warp = Warp.sampled(head.grid, to_template)
    del to_template  # A displacement field can take hundreds of MB.
    _check_round_trip(native, points, in_template)

    for group, lookup in zip(groups, lookups, strict=True):
        healthy = lookup.only(~lesion.ravel()[lookup.nodes])
        if masks and not lesion.any():  # It was drawn in the template.
            drawn = Volume.read(open_volume(masks[0])).on(_grid(group[0]))
            healthy = healthy.only(drawn.ravel()[healthy.sources] == 0)
        for image, volumes, interpolation in _resampled(group, lookup, healthy):
            write_native(
                bundle, image, t1w.grid, volumes, interpolation, native.t1w, native.inverse
            )
    upright = closest_similarity(points, in_template)
    return write_backdrop(
        bundle,
        record_name,
        Volume(grey(head.data), head.grid),
        outline.data,
        upright,
        (warp.template_mm, warp.affine),
    )


def _resampled(
    maps: list[Image], everywhere: NativeLookup, healthy: NativeLookup
) -> Iterator[tuple[Image, Iterator[np.ndarray], str]]:
    """Each map, its volumes on the T1w, and how they were made. Networks get smooth borders."""
    networks = {image.path.name: image for image in maps if _is_network_map(image.path.name)}
    for image in maps:
        name = image.path.name
        if name not in networks:
            lookup = everywhere if "_desc-inlesion_" in name or "_statmap." in name else healthy
            yield image, map(lookup, _volumes(image)), "nearest neighbour"
    if not networks:
        return
    # Every method labels the same voxels.
    smooth = SmoothLookup(healthy, _support([next(iter(networks.values()))]).data)
    for name, image in networks.items():
        probabilities = networks.get(name.replace("_dseg.", "_probseg."))
        if "_probseg." in name:
            yield image, map(smooth, _volumes(image)), "linear"
        elif probabilities and probabilities.n_volumes > 1:
            rows = read_rows(image.path.with_name(name.replace(".nii.gz", ".tsv")))
            ids = np.array([int(row["index"]) for row in rows], next(_volumes(image)).dtype)
            labels = smooth.likeliest(_volumes(probabilities), ids)
            yield image, iter([labels]), "the likeliest label, from linear probabilities"
        else:
            yield image, map(smooth.vote, _volumes(image)), "the label with the most linear weight"


def _is_network_map(name: str) -> bool:
    return "_atlas-" in name and "_desc-inlesion_" not in name and "_statmap." not in name


def _grid(image: Image) -> Grid:
    return Grid.of(image.shape, image.affine)


def _volumes(image: Image) -> Iterator[np.ndarray]:
    return map(_grid(image).orient, stream_volumes(image))


def _by_grid(maps: list[Image]) -> list[list[Image]]:
    groups: list[list[Image]] = []
    for image in maps:
        alike = [group for group in groups if _grid(group[0]).matches(_grid(image))]
        if alike:
            alike[0].append(image)
        else:
            groups.append([image])
    return groups


def _support(maps: list[Image]) -> Volume:
    """Where any of these maps, which share a grid, is not 0."""
    support = np.zeros(_grid(maps[0]).shape, bool)
    for image in maps:
        for volume in _volumes(image):
            support |= volume != 0
    return Volume(support, _grid(maps[0]))


def _check_round_trip(native: Native, points: np.ndarray, in_template: np.ndarray) -> None:
    """A file can be readable and still belong to another scan."""
    if native.forward and native.forward.path.is_file():
        error = np.median(
            np.linalg.norm(pull_back([native.forward.path])(in_template) - points, axis=1)
        )
        if not error <= _ROUND_TRIP_MM:
            cause = f"the transforms to and from the template disagree by {error:.0f} mm."
            raise refusal(cause, "", file=native.inverse)
