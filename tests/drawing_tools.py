"""Saves a mask as each drawing tool does. ITK itself writes its formats, through ANTsPy."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec

from bids_mrfparc.spaces.grid import bounding_box

EXTENSIONS = (".nii", ".voi", ".img", ".mgz", ".nrrd", ".seg.nrrd", ".mha")


def save_as(path, data, affine):
    """In the format that the extension of `path` names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    data = data.astype(np.uint8) if data.dtype == bool else data
    image = nib.Nifti1Image(data, affine)
    if path.name.endswith(".seg.nrrd"):
        save_segments(path, [data], affine, [("Segment_1", 0, 1)])
    elif path.suffix in (".nrrd", ".mha"):
        ants = pytest.importorskip("ants")
        image.to_filename(plain := path.with_name(".plain.nii"))
        ants.image_write(ants.image_read(str(plain)), str(path))
        plain.unlink()
    elif path.suffix == ".voi":
        path.write_bytes(gzip.compress(image.to_bytes()))
    else:
        nib.save(image, path)
    return path


def save_segments(path, layers, affine, segments):
    """As 3D Slicer does: in LPS, cropped, layers first. A segment is (name, layer, value)."""
    box = bounding_box(np.any(layers, axis=0))
    data = np.array([layer[box] for layer in layers], np.uint8)
    corner = from_matvec(np.eye(3), [side.start for side in box])
    lps = np.diag([-1, -1, 1, 1]) @ affine @ corner
    *axes, origin = ("({:.17g},{:.17g},{:.17g})".format(*column) for column in lps[:3].T)
    sizes, kinds = list(data.shape[1:]), ["domain"] * 3
    if len(layers) > 1:
        sizes, kinds, axes = [len(layers), *sizes], ["list", *kinds], ["none", *axes]
    lines = [
        "NRRD0004",
        "type: unsigned char",
        f"dimension: {len(sizes)}",
        "space: left-posterior-superior",
        f"sizes: {' '.join(map(str, sizes))}",
        f"space directions: {' '.join(axes)}",
        f"kinds: {' '.join(kinds)}",
        "encoding: gzip",
        f"space origin: {origin}",
    ]
    for n, (name, layer, value) in enumerate(segments):
        lines.append(f"Segment{n}_Name:={name}")
        if layer is not None:
            lines += [f"Segment{n}_LabelValue:={value}", f"Segment{n}_Layer:={layer}"]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("\n".join([*lines, "\n"]).encode() + gzip.compress(data.tobytes("F")))
    return path
