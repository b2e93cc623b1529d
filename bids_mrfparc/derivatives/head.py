"""The brain that one visit's results are shown and measured on: the T1w, or else the template."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Literal

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial import KDTree

from bids_mrfparc.spaces.domain import Map, as_volume
from bids_mrfparc.spaces.grid import Grid, Volume, bounding_box
from bids_mrfparc.spaces.mesh import RIBBON_MM
from bids_mrfparc.spaces.tissue import template_tissue
from bids_mrfparc.spaces.transforms import PointMap
from bids_mrfparc.spaces.zones import has_zones

from .backdrops import blended, stored_backdrop, template_image
from .maps import read_layers
from .native import native_name
from .records import Record

_TEMPLATE_GRID = Grid.of((161, 197, 161), from_matvec(np.eye(3), [-80, -114, -72]))
_LATTICE_MM = 3


@dataclass(frozen=True)
class Warp:
    """The template's coordinates, (x, y, z, 3) in mm, on a lattice parallel to a head's grid."""

    template_mm: np.ndarray
    affine: np.ndarray

    @classmethod
    def sampled(cls, grid: Grid, to_template: PointMap) -> "Warp":
        step = np.maximum(1, np.round(_LATTICE_MM / grid.zooms)).astype(int)
        lattice = Grid.of(tuple(np.array(grid.shape) // step + 2), grid.affine * [*step, 1])
        return cls(to_template(lattice.coordinates()).reshape(*lattice.shape, 3), lattice.affine)

    @classmethod
    def linear(cls, grid: Grid, matrix: np.ndarray) -> "Warp":
        return cls.sampled(grid, lambda points: apply_affine(matrix, points).astype(np.float32))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        position = apply_affine(np.linalg.inv(self.affine), points).T
        return np.column_stack(
            [
                ndimage.map_coordinates(coordinate, position, order=1, mode="nearest")
                for coordinate in np.moveaxis(self.template_mm, 3, 0)
            ]
        )

    def at_lattice(self, volume: Volume) -> Volume:
        """A volume of the template, looked up at the lattice's points."""
        values = volume.at(self.template_mm.reshape(-1, 3))
        return Volume.of(values.reshape(self.template_mm.shape[:3]), self.affine)

    def roughly(self, volume: Volume, grid: Grid) -> np.ndarray:
        """A volume of the template on `grid`, looked up at the lattice and blended in between."""
        return blended(self.at_lattice(volume).data, self.affine, grid)


@dataclass(frozen=True)
class Head:
    """All arrays lie on `grid`. On the T1w, that is a box of its voxels, in its own world."""

    kind: Literal["T1w", "normalised T1w", "template", "mean BOLD"]
    grid: Grid
    brain: np.ndarray  # 256 grey levels, and 0 outside the brain, so that it holds no face
    lesion: np.ndarray
    record: Record  # the result that it was stored with
    upright: np.ndarray  # turns and scales it to lie like the template, for pictures
    warp: Warp | None = None  # None in the template
    warp_is_rough: bool = False  # An older folder holds only `upright`.
    lesion_is_own: bool = False  # the mask itself, and not the functional voxels that it touches

    @property
    def dilation_mm(self) -> float:
        return self.record["Settings"].get("lesion_dilate", 0)

    @cached_property
    def blur_mm(self) -> float:
        """Tissue this near the lesion may have been left out with it, so a gap there is no gap."""
        lesion = stored_backdrop(self.record, ("lesion",)).get("lesion")
        voxel = max(lesion.grid.zooms.max(), RIBBON_MM) if lesion else RIBBON_MM
        return float(voxel + self.dilation_mm)

    def in_template(self, nodes: np.ndarray) -> np.ndarray:
        """(n, 3) mm in the template of the voxels with these flat indices."""
        points = self.grid.coordinates(nodes)
        return self.warp(points) if self.warp else points

    def carry(self, values: Map) -> Volume:
        """A map of the template, in the head's space."""
        volume = as_volume(values)
        if self.warp is None:
            return volume
        # Only voxels near the map's support are looked up, which saves most of the time.
        reach = np.ceil(2 * _LATTICE_MM / volume.grid.zooms).astype(int)
        near = ndimage.maximum_filter(volume.data != 0, 2 * reach + 1)
        nodes = np.flatnonzero(self.warp.roughly(Volume(near, volume.grid), self.grid))
        return Volume(self.grid.scatter(nodes, volume.at(self.in_template(nodes))), self.grid)

    def lesion_gap(self, nodes: np.ndarray) -> float:
        """The least of `lesion_gaps`, or infinity if there is no node."""
        if not len(nodes):
            return np.inf
        # No voxel is nearer to the lesion than to its box, which rules out most of them at once.
        points = self._along_axes(nodes)
        beyond = (
            np.maximum(self._lesion_tree.mins - points, points - self._lesion_tree.maxes)
            - self.grid.zooms
        )
        to_box = np.linalg.norm(np.maximum(beyond, 0), axis=1)
        first_guess = self.lesion_gaps(nodes[[to_box.argmin()]])[0]
        return float(self.lesion_gaps(nodes[to_box <= first_guess + 1e-6]).min())

    def lesion_gaps(self, nodes: np.ndarray) -> np.ndarray:
        """The mm of tissue between each of these voxels and the lesion, which must not be empty."""
        points = self._along_axes(nodes)
        nearest = self._lesion_tree.data[self._lesion_tree.query(points)[1]]
        gaps = np.linalg.norm(np.maximum(np.abs(points - nearest) - self.grid.zooms, 0), axis=1)
        return np.where(self.lesion.ravel()[nodes], 0, gaps)

    @cached_property
    def _lesion_tree(self) -> KDTree:
        return KDTree(self._along_axes(np.flatnonzero(rim(self.lesion))), leafsize=64)

    def _along_axes(self, nodes: np.ndarray) -> np.ndarray:
        return np.transpose(np.unravel_index(nodes, self.grid.shape)) * self.grid.zooms


class HeadMaps:
    """One result's maps in a head's space: on the T1w, the stored copies where there are any."""

    def __init__(self, head: Head, record: Record) -> None:
        self.head, self.record = head, record
        # A file of many volumes is slow to unpack, so each read goes on from the last if it can.
        self._open: dict[Path, tuple[Iterator[Map], int]] = {}

    def read(self, stem: Path, volumes: Sequence[int] = (0,)) -> Volume:
        copy = stem.with_name(native_name(stem.name))
        is_copied = self.head.kind == "T1w" and _lies_on(self.record, self.head, copy)
        layers, position = self._open.get(stem, (None, 0))
        if layers is None or position > min(volumes):
            layers, position = read_layers(copy if is_copied else stem), 0
        self._open[stem] = layers, max(volumes) + 1
        numbered = zip(range(position, max(volumes) + 1), layers, strict=False)
        chosen = [as_volume(layer) for i, layer in numbered if i in volumes]
        if is_copied:  # Most of a T1w's grid is empty, and slow to add up.
            chosen = [_cut_to(volume, self.head.grid) for volume in chosen]
        total = Volume(reduce(np.add, (volume.data for volume in chosen)), chosen[0].grid)
        return total if is_copied else self.head.carry(total)


def rim(mask: np.ndarray) -> np.ndarray:
    """The outermost voxels of a 3D mask."""
    outer = mask.copy()
    if mask.any():
        box = bounding_box(mask)
        outer[box] &= ~ndimage.binary_erosion(mask[box])
    return outer


def read_head(records: Sequence[Record]) -> Head:
    """From the newest of one visit's results with a lesion, a T1w and areas, or the next best."""

    def worth(record: Record) -> tuple[bool, bool, bool, str]:
        content = record.content
        has_lesion, has_t1w = bool(content.get("Lesion")), "Native" in content
        return has_lesion, has_t1w, bool(record.analysis.areas(record)), record.made

    record = max(records, key=worth)
    stored = stored_backdrop(record)
    if not has_zones(record.names.source["space"]) and "mean" in stored:
        # Nothing says where the brain is in such a space, and a functional image holds no face.
        mean = stored["mean"]
        return Head("mean BOLD", mean.grid, mean.data, stored["lesion"].data, record, np.eye(4))
    if "Native" in record.content:
        return _on_t1w(record, stored)
    grid = _TEMPLATE_GRID
    lesion = stored["lesion"].on(grid) if "lesion" in stored else np.zeros(grid.shape, bool)
    if "t1w" in stored:
        inside = _template_brain().on(grid) | lesion
        t1w = blended(stored["t1w"].data, stored["t1w"].grid.affine, grid).astype(np.uint8)
        brain = _stripped(t1w, inside)
        return Head("normalised T1w", grid, brain, lesion, record, np.eye(4))
    return Head("template", grid, template_image().on(grid), lesion, record, np.eye(4))


def _on_t1w(record: Record, in_template: dict[str, Volume]) -> Head:
    with np.load(record.path.with_name(Path(record["Native"]["Backdrop"]).name)) as arrays:
        t1w, lesion = (Volume.of(arrays[name], arrays["affine"]) for name in ("t1w", "lesion"))
        upright, is_rough = arrays["upright"], "template_mm" not in arrays
        if is_rough:
            warp = Warp.linear(t1w.grid, upright)
        else:
            warp = Warp(arrays["template_mm"].astype(np.float32), arrays["template_mm_affine"])
    mask = np.ascontiguousarray(lesion.data, bool)
    head = Head("T1w", t1w.grid, t1w.data, mask, record, upright, warp, is_rough, bool(mask.any()))
    if not mask.any() and "lesion" in in_template:  # It was drawn in the template.
        mask = head.carry(in_template["lesion"]).data
    inside = (warp.roughly(_template_brain(), t1w.grid) > 0.3) | mask
    return replace(head, brain=_stripped(t1w.data, inside), lesion=mask)


def _cut_to(volume: Volume, box: Grid) -> Volume:
    """A view of the part of a volume that `box` covers."""
    ends = apply_affine(box.affine, [(0, 0, 0), np.subtract(box.shape, 1)])
    first, last = np.rint(volume.grid.position(ends)).astype(int).clip(0)
    return volume.part(tuple(map(slice, first, last + 1)))


def _lies_on(record: Record, head: Head, copy: Path) -> bool:
    """Whether the result has this map on the head's own T1w."""
    names = {Path(name).name for name in record["Files"]}
    t1w = record.content.get("Native", {}).get("T1w")
    return f"{copy.name}.nii.gz" in names and t1w == head.record["Native"]["T1w"]


def _template_brain() -> Volume:
    tissue = template_tissue()
    return Volume(tissue.data > 0, tissue.grid)


def _stripped(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Without the scalp, whose fat set the grey levels, the brain can use all of them."""
    white = np.percentile(image[inside][::7], 99.5) if inside.any() else 255
    levels = np.clip(np.arange(256) * 215 / max(white, 1), 0, 255).astype(np.uint8)
    return levels[image] * inside
