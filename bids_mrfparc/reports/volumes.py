"""A result's stored images, for the figures of any analysis."""

from functools import cached_property

import numpy as np

from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.spaces.domain import Map
from bids_mrfparc.spaces.grid import Volume


class Volumes:
    """Reads each file when a figure first needs it, so that a damaged one costs only those figures."""

    def __init__(self, record: Record, **entities: str) -> None:
        self.record, self._path = record, record.file("qc.npz", True, **entities)

    @cached_property
    def qc(self) -> dict[str, np.ndarray]:
        with np.load(self._path) as arrays:
            return dict(arrays)

    def volume(self, name: str) -> Volume:
        return Volume.of(self.qc[name], self.qc.get(f"{name}_affine", self.qc["affine"]))

    def map(self, suffix: str, **entities: str) -> Map:
        return read_map(self.record.file(suffix, True, **entities))

    @cached_property
    def backgrounds(self) -> dict[str, Volume]:
        """By title, the sharpest last. A surface run may bring no image of its own."""
        own = {
            title: self.volume(name)
            for name, title in (("mean", "Mean BOLD"), ("t1w", "T1w"))
            if name in self.qc
        }
        return own or {"Template": _template()}

    @property
    def background(self) -> Volume:
        return list(self.backgrounds.values())[-1]


def _template() -> Volume:
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template(resolution=1)
    return Volume.of((image.get_fdata(dtype=np.float32) * 230).astype(np.uint8), image.affine)


def lesion_fact(record: Record) -> str:
    volume, left = record["LesionVolumeMl"], record["LesionShareLeft"]
    if left is None:
        return "no mask used" if volume is None else "empty mask"
    return f"{volume:.1f} ml, {'left hemisphere' if left > 0.9 else 'right hemisphere' if left < 0.1 else 'both sides'}"
