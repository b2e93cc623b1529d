"""A result's stored images, for the figures of any analysis."""

import re
from functools import cached_property
from urllib.parse import unquote

import numpy as np

from bids_mrfparc.derivatives.backdrops import template_image
from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.spaces.domain import Map
from bids_mrfparc.spaces.grid import Volume


class Volumes:
    """Reads each file when a figure first needs it, so a damaged one costs only those figures."""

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
        return own or {"Template": template_image()}

    @property
    def background(self) -> Volume:
        return list(self.backgrounds.values())[-1]


def lesion_fact(record: Record) -> str:
    """The lesion's size and side, and the mask that it came from."""
    volume, left = record["LesionVolumeMl"], record["LesionShareLeft"]
    if left is None:
        size = "no mask used" if volume is None else "empty mask"
    else:
        size = f"{volume:.1f} ml left out in the template, {lesion_side(left)}"
    source = lesion_source(record)
    return f"{size} ({source})" if source else size


def lesion_side(share_left: float) -> str:
    if share_left > 0.9:
        return "left hemisphere"
    return "right hemisphere" if share_left < 0.1 else "both sides"


def lesion_source(record: Record) -> str:
    """The name of the mask's file, and what it was drawn on. Empty if there was no mask."""
    lesion = record.content.get("Lesion")
    if not lesion:
        return ""
    name = unquote(re.split("[/:]", lesion["Mask"])[-1])
    if labels := record.content.get("Settings", {}).get("lesion_labels"):
        name += f" (only labels {', '.join(map(str, labels))})"
    return f"{name}, drawn on {lesion['DrawnOn']}" if lesion.get("DrawnOn") else name
