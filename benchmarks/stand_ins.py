"""Made-up files of the size and form of those that cannot be had offline.

They serve to measure time and memory. Their warps are smooth waves, not anatomy.
"""

import shutil
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat
from scipy import ndimage

from bids_mrfparc.derivatives.backdrops import template_image
from bids_mrfparc.derivatives.files import write_image
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.spaces.grid import Grid, Volume
from bids_mrfparc.spaces.resampling import resample

MNI6, MNI2009 = "MNI152NLin6Asym", "MNI152NLin2009cAsym"
# From each template's template_description.json.
GRIDS = {
    MNI6: Grid.of((182, 218, 182), from_matvec(np.eye(3), [-91, -126, -72])),
    MNI2009: Grid.of((193, 229, 193), from_matvec(np.eye(3), [-96, -132, -78])),
}
_T1W_GRID = Grid.of((176, 256, 256), from_matvec(euler2mat(0.03, 0, -0.05), [-84, -134, -130]))
_TEMPLATE_TO_T1W = from_matvec(0.93 * euler2mat(0.05, 0.02, -0.2), [2, 10, 14])
_LPS = np.diag([-1.0, -1, 1, 1])


def fill_templateflow(home):
    """Fill a folder as `bids-mrfparc-fetch --only templates` does: about 0.45 GB.

    TemplateFlow's repositories give 204,735,104 bytes for either transform. That is a field of
    uncompressed doubles on the 1 mm grid of MNI152NLin2009cAsym.
    """
    package = Path(find_spec("templateflow").origin).parent
    shutil.unpack_archive(package / "conf" / "templateflow-skel.zip", home)
    for source, target, mm in ((MNI6, MNI2009, 1.5), (MNI2009, MNI6, -1.5)):
        stem = Path(home, f"tpl-{target}", f"tpl-{target}")
        parts = [_affine(np.eye(4)), _field(GRIDS[MNI2009], mm)]
        _write_composite(f"{stem}_from-{source}_mode-image_xfm.h5", parts, np.float64)
        grid = GRIDS[target]
        brain = template_image().on(grid) > 0
        _write(f"{stem}_res-01_T1w.nii.gz", grid, (40 * _head(grid)).astype(np.int16))
        _write(f"{stem}_res-01_desc-brain_mask.nii.gz", grid, brain.astype(np.uint8))
    _write_tissues(Path(home, f"tpl-{MNI2009}", f"tpl-{MNI2009}_res-01"), GRIDS[MNI2009])


def add_anatomy(anat, subject, space):
    """What fMRIPrep writes in `anat`: a 1 mm T1w, its two warps, and its copies in the template.

    The warps are compressed single precision, as ANTs writes them.
    """
    stem, grid = Path(anat, f"sub-{subject}"), GRIDS[space]
    to_template = np.linalg.inv(_TEMPLATE_TO_T1W)
    head = _head(grid)
    own = resample(Volume(head, grid), _T1W_GRID, lambda points: apply_affine(to_template, points))
    noise = np.random.default_rng(0).random(_T1W_GRID.shape, np.float32)
    _write(f"{stem}_desc-preproc_T1w.nii.gz", _T1W_GRID, own.data + 5 * noise)
    _write(f"{stem}_space-{space}_desc-preproc_T1w.nii.gz", grid, head)
    _write_tissues(f"{stem}_space-{space}", grid)
    warps = {
        f"from-T1w_to-{space}": [_affine(_TEMPLATE_TO_T1W), _field(grid, 2)],
        f"from-{space}_to-T1w": [_field(grid, -2), _affine(to_template)],
    }
    for ends, parts in warps.items():
        _write_composite(f"{stem}_{ends}_mode-image_xfm.h5", parts, np.float32, compressed=True)


def _head(grid):
    """nilearn's brain in a bright shell, with noise, so that it compresses as badly as a scan."""
    brain = template_image().on(grid)
    near = ndimage.gaussian_filter((brain > 0).astype(np.float32), 6)
    scalp = (near > 0.005) & (near < 0.08)
    return brain + np.float32(200) * scalp + 8 * np.random.default_rng(0).random(grid.shape, "f")


def _write_tissues(stem, grid):
    folder = Path(find_spec("nilearn").origin).parent / "datasets" / "data"
    shares = {}
    for label in ("GM", "WM"):
        path = folder / f"mni_icbm152_{label.lower()}_tal_nlin_sym_09a_converted.nii.gz"
        values = Volume.read(open_volume(path)).on(grid).astype(np.float32)
        shares[label] = values / values.max()
    brain = ndimage.binary_fill_holes(template_image().on(grid) > 0)
    shares["CSF"] = np.clip(1 - shares["GM"] - shares["WM"], 0, 1) * brain
    noise = 1 - 0.002 * np.random.default_rng(0).random(grid.shape, np.float32)
    for label, share in shares.items():
        _write(f"{stem}_label-{label}_probseg.nii.gz", grid, share * noise)


def _write(path, grid, data):
    write_image(Path(path), grid.image(data))


def _affine(matrix):
    in_lps = _LPS @ matrix @ _LPS
    return "AffineTransform", np.zeros(3), np.append(in_lps[:3, :3], in_lps[:3, 3])


def _field(grid, mm):
    """Shifts of up to `mm` along each axis, in ITK's order: the vector runs fastest, then x."""
    k, j, i = np.indices(grid.shape[::-1], sparse=True)
    vectors = np.empty((*grid.shape[::-1], 3))
    for axis in range(3):
        vectors[..., axis] = mm * np.sin(i / 17 + axis) * np.sin(j / 23 + axis) * np.cos(k / 19)
    in_lps = _LPS @ grid.affine
    fixed = [*grid.shape, *in_lps[:3, 3], *grid.zooms, *(in_lps[:3, :3] / grid.zooms).ravel()]
    return "DisplacementFieldTransform", np.array(fixed, float), vectors.ravel()


def _write_composite(path, parts, dtype, compressed=False):
    ending = "double_3_3" if dtype == np.float64 else "float_3_3"
    with h5py.File(path, "w") as file:
        file["TransformGroup/0/TransformType"] = [f"CompositeTransform_{ending}".encode()]
        for number, (kind, fixed, parameters) in enumerate(parts, 1):
            group = file.create_group(f"TransformGroup/{number}")
            group["TransformType"] = [f"{kind}_{ending}".encode()]
            group["TransformFixedParameters"] = fixed
            packing = {"chunks": (min(len(parameters), 2**20),), "compression": 1}
            group.create_dataset(
                "TransformParameters", data=parameters, dtype=dtype, **packing if compressed else {}
            )
