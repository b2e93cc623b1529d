"""Copies a result's maps onto the participant's own T1w, whichever analysis made them."""

import logging
from collections.abc import Iterator
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfparc.derivatives.backdrops import near_brain
from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.files import read_rows
from bids_mrfparc.derivatives.head import Warp
from bids_mrfparc.derivatives.native import is_map, native_name, write_backdrop, write_native
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, open_image, open_volume, stream_volumes
from bids_mrfparc.formats.names import File
from bids_mrfparc.methods.alignment import closest_similarity
from bids_mrfparc.methods.intensity import grey
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.lesion import overlap
from bids_mrfparc.spaces.native import NativeLookup, SmoothLookup
from bids_mrfparc.spaces.resampling import crop
from bids_mrfparc.spaces.transforms import PointMap, pull_back, pull_back_in_place

from .native_plan import Native

log = logging.getLogger(__name__)

_ROUND_TRIP_MM = 3
_BOX_MARGIN_MM = 3


class NativeCopies:
    """Copies the maps of one result after another. Those of a session share their T1w's files."""

    def __init__(self) -> None:
        self._last: _T1w | None = None

    def add(
        self,
        stage: Path,
        written: tuple[Path, dict[str, Any]],
        native: Native | None,
        kept: list[Record],
    ) -> tuple[Path, dict[str, Any]]:
        """Copy the maps of a staged result onto the T1w, and add them to its record.

        Bad input costs only the copies, with a warning. So does a `kept` result with their names.
        """
        path, record = written
        folder = stage / path.parent
        names = [name for name in record["Files"] if is_map(name)]
        if native is None or not names:
            return written
        for other in kept:
            if {native_name(name) for name in names} & set(other["Files"]):
                warning = (
                    f"There are no maps on the T1w, because those of {other.path.name} have the "
                    "same names. To get them, use another output folder."
                )
                return _with_warning(written, warning)
        if self._last is None or self._last.native is not native:
            self._last = _T1w(native)
        bundle = Bundle(folder, {})
        masks = [folder / n for n in record["Files"] if n.endswith("_label-L_mask.nii.gz")]
        try:
            maps = [open_image(folder / name) for name in names]
            backdrop = _copy_maps(bundle, maps, masks, self._last, path.name)
        except InputError as error:
            cause = " ".join(str(error).rpartition("\n")[0].split())
            fix = "Copy that file again, or make it anew."
            return _with_warning(written, f"There are no maps on the T1w, because {cause}. {fix}")
        described: dict[str, Any] = {
            "T1w": native.t1w.uri,
            "Transform": native.inverse.uri,
            "Backdrop": backdrop,
        }
        if mask := self._last.mask:
            described["LesionMaskMl"] = round(np.count_nonzero(mask.data) * mask.grid.voxel_ml, 3)
        return path, record | {"Files": record["Files"] + bundle.files, "Native": described}


class _T1w:
    """Reads each file when it is first needed."""

    def __init__(self, native: Native) -> None:
        self.native, self._is_checked = native, False

    @cached_property
    def image(self) -> Volume:
        return Volume.read(open_volume(self.native.t1w.path))

    @cached_property
    def mask(self) -> Volume | None:
        return self.native.mask()

    @cached_property
    def lesion(self) -> np.ndarray:
        """True at each voxel that the mask touches."""
        grid = self.image.grid
        if self.mask is None:
            return np.zeros(grid.shape, bool)
        return np.ascontiguousarray(overlap(self.mask, grid))

    @cached_property
    def to_template(self) -> PointMap:
        return pull_back([self.native.inverse.path])

    def check_round_trip(self, points: np.ndarray) -> None:
        """A file can be readable and still belong to another scan."""
        forward = self.native.forward
        if forward and forward.path.is_file() and not self._is_checked:
            back = self.to_template(points)
            pull_back_in_place(forward.path, back)
            error = np.median(np.linalg.norm(back - points, axis=1))
            if not error <= _ROUND_TRIP_MM:
                cause = f"the transforms to and from the template disagree by {error:.0f} mm."
                raise refusal(cause, "", file=self.native.inverse)
        self._is_checked = True

    def backdrop(self, near: Volume, nodes: np.ndarray) -> tuple[Volume, np.ndarray, Warp]:
        """The image with no face, the lesion and the warp, in a box that holds the `nodes` too.

        `near` is where the image is kept, in the template.
        """
        grid = self.image.grid
        whole = Warp.sampled(grid, self.to_template)
        around = whole.at_lattice(near).on(grid) | self.lesion
        around.flat[nodes] = True
        head, lesion = (
            crop(Volume(data, grid), around, _BOX_MARGIN_MM)
            for data in (self.image.data, self.lesion)
        )
        warp = Warp.sampled(head.grid, self.to_template)
        kept = (warp.roughly(near, head.grid) >= 0.5) | lesion.data
        return Volume(grey(head.data * kept), head.grid), lesion.data, warp


def _with_warning(
    written: tuple[Path, dict[str, Any]], warning: str
) -> tuple[Path, dict[str, Any]]:
    path, record = written
    log.warning("%s", warning)
    return path, record | {"Warnings": [*record["Warnings"], warning]}


def _copy_maps(
    bundle: Bundle, maps: list[Image], masks: list[Path], t1w: _T1w, record_name: str
) -> str:
    """`masks` are the lesion in the template, if the result has it. Returns the backdrop's name."""
    native, grid, groups = t1w.native, t1w.image.grid, _by_grid(maps)
    supports = [_support(group) for group in groups]
    lookups = [NativeLookup.of(grid, t1w.to_template, support) for support in supports]
    largest = int(np.argmax([len(lookup.nodes) for lookup in lookups]))
    nodes = lookups[largest].nodes
    if len(nodes) < 4:
        raise refusal(
            "the transform puts no result on the T1w.", "", transform=native.inverse, t1w=native.t1w
        )
    points = grid.coordinates(nodes[:: len(nodes) // 2000 + 1])
    t1w.check_round_trip(points)
    # A lesion that was drawn in the template has no mask on the T1w.
    drawn = Volume.read(open_volume(masks[0])) if masks and not t1w.lesion.any() else None

    for group, lookup in zip(groups, lookups, strict=True):
        healthy = lookup.only(~t1w.lesion.ravel()[lookup.nodes])
        if drawn is not None:
            healthy = healthy.only(drawn.on(_grid(group[0])).ravel()[healthy.sources] == 0)
        for image, volumes, interpolation in _resampled(group, lookup, healthy):
            write_native(bundle, image, grid, volumes, interpolation, native.t1w, native.inverse)
    near = near_brain(File.parse(maps[0].path).entities["space"], supports[largest], drawn)
    brain, lesion, warp = t1w.backdrop(near, nodes)
    upright = closest_similarity(points, t1w.to_template(points))
    return write_backdrop(
        bundle, record_name, brain, lesion, upright, (warp.template_mm, warp.affine)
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
    each = (volume != 0 for image in maps for volume in _volumes(image))
    return Volume(np.ascontiguousarray(reduce(np.logical_or, each)), _grid(maps[0]))
