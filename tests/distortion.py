"""A scanner in a field that is not uniform. It shares no code with the correction.

An echo-planar image is made as a scanner makes it: line by line in k-space, while each spin's
phase runs on with the field, and then by a Fourier transform. No shift or Jacobian is written down.
"""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from tests.raw_phantom import rigid

READOUT_S = 0.04
ECHO_TIMES = 0.00492, 0.00738  # Siemens' defaults at 3 T
_SPINS_PER_VOXEL = 4


def sinus_field(centre, peak_hz):
    """Hz at (n, 3) points of a head whose brain has its middle at `centre`.

    It is high over the sinuses and low over the ear canals, on the slope of a poor shim.
    """
    bumps = [((0, 48, -18), 20, 1.0), ((50, 0, -32), 16, -0.6), ((-50, 0, -32), 16, -0.7)]

    def field(points):
        offsets = points - centre
        total = offsets @ [0.0006, -0.001, 0.0012]
        for place, width, height in bumps:
            total = total + height * np.exp(-((offsets - place) ** 2).sum(axis=1) / (2 * width**2))
        return peak_hz * total

    return field


def echo_planar(volumes, affine, field, direction, readout=READOUT_S):
    """(x, y, z, time) as scanned with a PhaseEncodingDirection. `field` maps points to Hz."""
    axis, sign = "ijk".index(direction[0]), -1 if direction.endswith("-") else 1
    n = volumes.shape[axis]
    places = (np.arange(n * _SPINS_PER_VOXEL) + 0.5) / _SPINS_PER_VOXEL - 0.5
    axes = [places if a == axis else np.arange(size) for a, size in enumerate(volumes.shape[:3])]
    voxels = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    hz = field(apply_affine(affine, voxels.reshape(-1, 3))).reshape(voxels.shape[:3])
    hz = np.moveaxis(hz, axis, -1)

    # The spins between the voxels' centres, by Fourier interpolation: (x, y, spins, time).
    lines = np.arange(n) - n // 2
    decode = np.exp(2j * np.pi * np.outer(np.arange(n), lines) / n) / n
    between = (np.exp(2j * np.pi * np.outer(places, lines) / n) @ decode.conj().T).real
    spins = between.astype(np.float32) @ np.moveaxis(volumes, axis, 2).astype(np.float32)

    # With a minus, k-space is crossed the other way, so each line is read at the opposite time.
    seconds = sign * lines * readout / (n - 1)
    scanned = np.empty((*spins.shape[:2], n, spins.shape[3]), np.float32)
    for i, row in enumerate(spins):
        turns = np.outer(lines, places) / n + seconds[:, None] * hz[i][:, None, :]
        angles = (2 * np.pi * turns).astype(np.float32)
        k_space = np.cos(angles) @ row - 1j * (np.sin(angles) @ row)
        scanned[i] = np.abs(decode.astype(np.complex64) @ k_space) / _SPINS_PER_VOXEL
    return np.moveaxis(scanned, 2, axis)


def gradient_echoes(volume, affine, field, rng):
    """The complex images at ECHO_TIMES, with the coil's own phase and noise."""
    points = apply_affine(affine, np.indices(volume.shape).reshape(3, -1).T)
    hz, coil = field(points).reshape(volume.shape), np.sin(points[:, 0] / 40).reshape(volume.shape)
    noise = 0.02 * np.median(volume[volume > volume.mean()])
    return [
        volume * np.exp(1j * (2 * np.pi * hz * seconds + 2 * coil))
        + noise * (rng.normal(size=volume.shape) + 1j * rng.normal(size=volume.shape))
        for seconds in ECHO_TIMES
    ]


def siemens_phase(image):
    """As dcm2niix scales it: even numbers from -4096 to 4094."""
    return (2 * np.floor(np.angle(image) / np.pi * 2048).clip(-2048, 2047)).astype(np.int16)


def nudged(volume, affine, field, centre):
    """The image on the same voxels, and the field, once the head has moved by 4 mm and 3°."""
    back = np.linalg.inv(
        rigid(np.add(centre, [2, -3, 1.5]), [2, -1, 2]) @ rigid(-centre, [0, 0, 0])
    )
    mapping = np.linalg.inv(affine) @ back @ affine
    image = ndimage.affine_transform(volume.astype(np.float32), mapping, mode="nearest")
    return image.clip(0), lambda points: field(apply_affine(back, points))


def write_scan(stem, data, affine, **sidecar):
    """With the voxels in the order given."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(data, affine).to_filename(f"{stem}.nii.gz")
    Path(f"{stem}.json").write_text(json.dumps(sidecar))


def write_field_map(stem, kind, volume, affine, field, direction, rng, **link):
    """`direction` is the run's, and `link` goes into each sidecar."""
    for ending, (data, sidecar) in _scans(kind, volume, affine, field, direction, rng).items():
        write_scan(Path(f"{stem}_{ending}"), data, affine, **sidecar, **link)


def _scans(kind, volume, affine, field, direction, rng):
    """The voxels and the sidecar of each file, by the ending of its name."""
    if kind in ("pair", "single"):
        opposite = direction[0] if direction.endswith("-") else direction + "-"
        names = {"dir-rev_epi": opposite} | ({"dir-fwd_epi": direction} if kind == "pair" else {})
        noise = 0.02 * np.median(volume[volume > volume.mean()])
        return {
            name: (
                np.abs(
                    echo_planar(volume[..., None], affine, field, way, 1.2 * READOUT_S)[..., 0]
                    + rng.normal(0, noise, volume.shape)
                ).astype(np.float32),
                {"PhaseEncodingDirection": way, "TotalReadoutTime": 1.2 * READOUT_S},
            )
            for name, way in names.items()
        }
    early, late = gradient_echoes(volume, affine, field, rng)
    magnitude = np.abs(early).astype(np.float32), {"EchoTime": ECHO_TIMES[0]}
    if kind == "phasediff":
        times = {"EchoTime1": ECHO_TIMES[0], "EchoTime2": ECHO_TIMES[1]}
        return {"phasediff": (siemens_phase(late * early.conj()), times), "magnitude1": magnitude}
    if kind == "phases":
        return {
            "phase1": (siemens_phase(early), {"EchoTime": ECHO_TIMES[0]}),
            "phase2": (siemens_phase(late), {"EchoTime": ECHO_TIMES[1]}),
            "magnitude1": magnitude,
        }
    # A direct map in the units `kind`, which wraps as a scanner's does.
    hz = np.angle(late * early.conj()) / (2 * np.pi * (ECHO_TIMES[1] - ECHO_TIMES[0]))
    values = hz * {"Hz": 1, "rad/s": 2 * np.pi, "T": 1 / 42.576e6}[kind]
    return {"fieldmap": (values.astype(np.float32), {"Units": kind}), "magnitude": magnitude}
