"""The real heads of the test data, and changes that make them look like other scanners' scans.

A change takes a T1w and its brain mask, and leaves the brain where it is in the world.
"""

import json
import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mrfparc.formats.images import open_image, stream_volumes
from bids_mrfparc.spaces.grid import Volume

HEADS = {
    "forrest": "real/sub-forrest/anat/sub-forrest_T1w.nii.gz",
    "dicom": "dicom/T1w",
    "tumour": "heads/tumour_T1w.nii.gz",
    "coarse": "heads/coarse_T1w.nii.gz",
    "cropped": "heads/cropped_T1w.nii.gz",
    "ch2": "/usr/share/mricron/templates/ch2.nii.gz",  # Debian's mricron-data
    "tumour-gad": "heads/tumour_ce-gad_T1w.nii.gz",
    "tumour-brats": "heads/tumour_brats_t1.nii.gz",
}
# Nodded by 25°, rolled and turned by about 10°, and 70 mm from the scanner's centre.
TILT = from_matvec(Rotation.from_euler("xyz", [25, 10, -12], True).as_matrix(), [30, -40, 50])


def read_head(data_folder, name):
    return read_scan(Path(data_folder, HEADS[name]))


def read_scan(path):
    """A NIfTI file or a DICOM folder. A series gives its mean."""
    if path.is_dir():
        with TemporaryDirectory() as folder:
            command = ["dcm2niix", "-z", "n", "-f", "scan", "-o", folder, path]
            subprocess.run(command, check=True, capture_output=True)
            return read_scan(Path(folder, "scan.nii"))
    image = open_image(path)
    total = sum(volume.astype(np.float32) for volume in stream_volumes(image))
    return Volume.of(total / image.n_volumes, image.affine)


def convert_session(data_folder, bids):
    """The Siemens session as dcm2niix writes it, under BIDS names. The field map is called gre."""
    subject = bids / "sub-01"
    for series, folder, name in [
        ("T1w", "anat", "T1w"),
        ("bold", "func", "task-rest_bold"),
        ("magnitude", "fmap", "magnitude%e"),
        ("phasediff", "fmap", "phasediff"),
    ]:
        (subject / folder).mkdir(parents=True, exist_ok=True)
        command = ["dcm2niix", "-z", "y", "-f", f"sub-01_{name}", "-o", subject / folder]
        subprocess.run([*command, data_folder / "dicom" / series], check=True, capture_output=True)
    for path in list((subject / "fmap").iterdir()):  # It adds the echo and the part to a name.
        path.rename(path.with_name(re.sub(r"(_e\d)?(_ph)?\.", ".", path.name)))
    sidecar = subject / "fmap" / "sub-01_phasediff.json"
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"B0FieldIdentifier": "gre"}))
    return subject


def long_neck(t1w, brain):
    """120 mm more below the scan: a neck of muscle in bright fat, and shoulders."""
    added = round(120 / t1w.grid.zooms[2])
    data = np.pad(t1w.data, [(0, 0), (0, 0), (added, 0)])
    x, y, z = _offsets(data.shape, t1w.grid.zooms, np.add(_middle(brain), [0, 0, added]))
    below_brain = np.arange(data.shape[2]) < added + np.flatnonzero(brain.any(axis=(0, 1)))[0]
    radius = np.hypot(x / np.where(z < -170, 160, 60), (y + 10) / 62)
    tissue = np.where(radius > 0.85, 2.0, 0.7 + 0.2 * _texture(data.shape, t1w.grid, 4))
    neck = (radius < 1) & below_brain
    data = np.where(neck, np.maximum(data, tissue * _white(t1w, brain)), data)
    return Volume.of(
        data.astype(np.float32), t1w.grid.affine @ from_matvec(np.eye(3), [0, 0, -added])
    )


def strong_bias(t1w, brain):
    """Four times as bright at one end of the brain as at the other, and brighter near the coils."""
    x, y, z = _offsets(brain.shape, t1w.grid.zooms, _middle(brain))
    slope = 4 ** ((0.4 * x - 0.7 * y + 0.6 * z) / 150)
    coils = 1 + 0.6 * np.minimum((x**2 + y**2 + z**2) / 80**2, 2)
    return Volume((t1w.data * slope * coils).astype(np.float32), t1w.grid)


def thick_slices(t1w):
    """Axial slices of 6 mm. A scan that has such slices already gets sagittal ones too."""
    axis = 2 if t1w.grid.zooms[2] < 4 else 0
    steps = np.ones(3, int)
    steps[axis] = round(6 / t1w.grid.zooms[axis])
    slices = np.moveaxis(t1w.data, axis, 0)
    count = len(slices) // steps[axis]
    thick = (
        slices[: count * steps[axis]].reshape(count, steps[axis], *slices.shape[1:]).mean(axis=1)
    )
    affine = t1w.grid.affine @ from_matvec(np.diag(steps), (steps - 1) / 2)
    return Volume.of(np.moveaxis(thick, 0, axis), affine)


def contrast(t1w, brain):
    """Bright dura, bright vessels in the fluid and a brighter scalp, on a T1w with no bias."""
    white = _white(t1w, brain)
    near = ndimage.maximum_filter(brain, 1 + 2 * np.round(2 / t1w.grid.zooms).astype(int))
    texture = _texture(brain.shape, t1w.grid, 2)
    dura = near & ~brain & (texture > -0.5)
    vessels = brain & (t1w.data < 0.45 * white) & (texture > 1)
    data = np.where(near, t1w.data, 1.5 * t1w.data) + white * (0.9 * dura + 1.6 * vessels)
    return Volume(data.astype(np.float32), t1w.grid)


def stripped(t1w, brain):
    """Without the skull, and without the darkest fluid, as tight strippers leave it."""
    tissue = ndimage.binary_fill_holes(brain & (t1w.data > 0.25 * _white(t1w, brain)))
    return Volume(t1w.data * tissue, t1w.grid)


def mp2rage(t1w, brain):
    """The ratio of two inversions (Marques 2010): air and bone are noise of any brightness.

    The ratio has no bias field, so the T1w must have none.
    """
    relative, rng = t1w.data / _white(t1w, brain), np.random.default_rng(0)
    angle = np.arcsin(np.clip(1.9 * relative - 1.3, -0.98, 0.98)) / 2
    density = np.where(brain | (relative > 0.25), 1, 0)
    first, second = (
        density * part + 0.02 * rng.standard_normal((*brain.shape, 2), np.float32).view("F")[..., 0]
        for part in (np.sin(angle), np.cos(angle))
    )
    uniform = (first.conj() * second).real / (abs(first) ** 2 + abs(second) ** 2)
    return Volume((4095 * (uniform + 0.5)).astype(np.float32), t1w.grid)


def surface_lesion(brain, grid, direction, radius_mm):
    """The part of the brain in a ball whose centre lies 10 mm under the surface."""
    points = grid.coordinates(np.flatnonzero(brain))
    middle, direction = points.mean(axis=0), np.divide(direction, np.linalg.norm(direction))
    along = (points - middle) @ direction
    on_ray = np.linalg.norm(points - middle - np.outer(along, direction), axis=1) < 5
    centre = middle + (along[on_ray].max() - 10) * direction
    inside = np.linalg.norm(points - centre, axis=1) <= radius_mm
    return grid.scatter(np.flatnonzero(brain), inside)


def cavity(t1w, brain, lesion, brightness=0.12):
    """The lesion filled with noisy fluid, whose brightness is a share of white matter's."""
    white = _white(t1w, brain)
    data = t1w.data.copy()
    data[lesion] = abs(np.random.default_rng(0).normal(brightness, 0.03, lesion.sum())) * white
    return Volume(data, t1w.grid)


def _white(t1w, brain):
    return np.percentile(t1w.data[brain], 80)


def _middle(brain):
    return ndimage.center_of_mass(brain)


def _offsets(shape, zooms, centre):
    """Each voxel's distance in mm from the voxel `centre`, along each axis."""
    indices = np.indices(shape, np.float32, sparse=True)
    return [(index - c) * mm for index, c, mm in zip(indices, centre, zooms, strict=True)]


def _texture(shape, grid, mm):
    noise = np.random.default_rng(0).standard_normal(shape, np.float32)
    smooth = ndimage.uniform_filter(noise, 1 + np.round(mm / grid.zooms).astype(int))
    return smooth / smooth.std()
