"""Reads a lesion mask: the one place that decides which of its voxels are lesion."""

import logging
from collections.abc import Sequence

import numpy as np

from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.images import Image, stream_volumes

from .grid import Volume

log = logging.getLogger(__name__)

_LARGEST_LESION_ML = 900
_MOST_LISTED = 12

# True in the lesion; what the file holds, in words; and the labels that it has.
_Picked = tuple[np.ndarray, str, set[int]]


def read_mask(image: Image, labels: Sequence[int] = ()) -> Volume:
    """True in the lesion, on the mask's own voxels. `labels` pick among its structures.

    A structure's label is its value. Where values do not tell the structures apart, they are
    numbered from 1: segments in Slicer's order, and else the volumes.
    """
    if image.segments:
        mask, content, held = _segments(image, labels)
    else:
        mask, content, held = _volumes(image, labels)
    lesion = Volume.of(mask, image.affine)
    size = mask.sum() * lesion.grid.voxel_ml
    if labels and not size and content != "nothing":
        fix = "Pick from its labels, or leave out --lesion-labels."
        cause = "the lesion mask has none of the --lesion-labels."
        raise refusal(cause, fix, mask=image.path, holds=content)
    if size > _LARGEST_LESION_ML:
        raise too_large(image, f"{size:.0f} ml, most of the brain or more", holds=content)
    if (absent := set(labels) - held) and held - set(labels):
        log.warning(
            "The lesion mask %s has no label %s, and holds %s. Only %.1f ml were taken as lesion: "
            "check --lesion-labels.",
            image.path.name,
            " or ".join(map(str, sorted(absent))),
            content,
            size,
        )
    log.info("%s holds %s: %.2f ml of lesion.", image.path.name, content, size)
    return lesion


def too_large(image: Image, amount: str, **details: str) -> InputError:
    """The refusal of a mask that covers `amount`."""
    return refusal(
        f"the lesion mask covers {amount}.",
        "It may be inverted, or a brain mask. The lesion must be 1 and the rest 0. "
        "If it has several labels, pick with --lesion-labels.",
        mask=image.path,
        **details,
    )


def check_header(image: Image) -> None:
    """Refuse what programs write for want of a header: voxel indices, at most scaled."""
    axes, origin = image.affine[:3, :3], image.affine[:3, 3]
    if np.allclose(axes, np.diag(np.diag(axes))) and np.allclose(origin, 0):
        raise refusal(
            "the lesion mask was saved without its header: it has an identity affine, so its place "
            "in the head and its left and right cannot be told.",
            "Save it again with the header of the scan that it was drawn on.",
            mask=image.path,
        )


def _segments(image: Image, labels: Sequence[int]) -> _Picked:
    numbers = [segment.value for segment in image.segments]
    if len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(numbers) + 1))
    segments = dict(zip(numbers, image.segments, strict=True))
    mask = np.zeros(image.shape, bool)
    for layer, data in enumerate(stream_volumes(image)):
        if labels:
            picked = [segments[label] for label in labels if label in segments]
            mask |= np.isin(data, [segment.value for segment in picked if segment.layer == layer])
        else:
            mask |= data != 0
    return (
        mask,
        "segments " + _listed([f"{n} ({s.name})" for n, s in segments.items()]),
        set(numbers),
    )


def _volumes(image: Image, labels: Sequence[int]) -> _Picked:
    by_value, by_volume = np.zeros(image.shape, bool), np.zeros(image.shape, bool)
    found = np.empty(0)
    for number, data in enumerate(stream_volumes(image), 1):
        if data.dtype.kind == "f":
            data = np.nan_to_num(data, posinf=0, neginf=0)
        found = np.union1d(found, data[data != 0])
        inside = (data >= 0.5) | (data <= -0.5)
        by_value |= np.isin(np.floor(data + 0.5), labels) if labels else inside
        if number in labels or not labels:
            by_volume |= inside
    if not len(found):
        return by_value, "nothing", set()
    whole = np.allclose(found, np.rint(found), rtol=0, atol=0.01)
    values = np.unique(np.rint(found))
    if whole:
        content = "labels " + _listed([f"{value:g}" for value in values])
    else:
        content = f"fractions up to {found.max():.3g}, cut at 0.5"
    if image.n_volumes > 1 and (len(values) == 1 or not whole):
        content = f"{image.n_volumes} volumes, numbered from 1, of {content}"
        return by_volume, content, set(range(1, image.n_volumes + 1))
    return by_value, content, {int(value) for value in values if value}


def _listed(items: list[str]) -> str:
    shown = ", ".join(items[:_MOST_LISTED])
    return f"{shown} and more" if len(items) > _MOST_LISTED else shown
