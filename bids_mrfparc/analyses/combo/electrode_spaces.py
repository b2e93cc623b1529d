"""Moves electrodes from any coordinate system that BIDS allows into a run's template.

A transform named from-A_to-B moves *points* from B to A, so each one here is named backwards.
"""

from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from bids_mrfparc.dataset.anatomy import Anatomy, find_anatomy, to_t1w
from bids_mrfparc.dataset.index import Index
from bids_mrfparc.errors import InputError, refusal
from bids_mrfparc.formats.names import NIFTI, File
from bids_mrfparc.spaces.mesh import MNI305_TO_MNI152
from bids_mrfparc.spaces.templates import find_mapping
from bids_mrfparc.spaces.tissue import template_tissue
from bids_mrfparc.spaces.transforms import linear_matrix, pull_back

from .electrodes import ON_A_SCAN, Electrodes

_MNI305 = ("MNI305", "fsaverage", *(f"fsaverage{order}" for order in range(3, 8)))
# Beside the MNI152 templates. IXI549Space is SPM's, which was registered to them.
_NEAR_MNI152 = ("MNI", "MNIColin27", "IXI549Space")
_NEAR_BRAIN_MM = 15
# Centimetres or metres read as millimetres put every electrode this close to the origin.
_LEAST_EXTENT_MM = 12
# The template's origin lies about 5 mm from its anterior commissure.
_ORIGIN_WITHIN_MM = 10


def in_template(electrodes: Electrodes, index: Index, bold: File, space: str) -> Electrodes:
    """The electrodes in `space`, by the anatomy of the run `bold` if they need it."""
    system, points, path = electrodes.system, electrodes.points, electrodes.file.path
    if system in _MNI305:
        system, points = "MNI", apply_affine(MNI305_TO_MNI152, points)
    elif system == "IXI549Space":
        system = "MNI"
    elif system != space and system not in _NEAR_MNI152 and not system.startswith("MNI152"):
        system, points = _through_t1w(electrodes, index, bold, space)
    if transform := find_mapping(system, space, "electrode table", path, points=True).transform:
        points = pull_back([transform])(points)
    if not _near_brain(points):
        fix = "Check iEEGCoordinateUnits and iEEGCoordinateSystem in the *_coordsystem.json."
        raise refusal("the electrodes do not lie on the cortex.", fix, file=path)
    return replace(electrodes, system=space, points=points)


def _through_t1w(
    electrodes: Electrodes, index: Index, bold: File, space: str
) -> tuple[str, np.ndarray]:
    """A template that the preprocessed T1w was warped to, and the points in it."""
    anatomy = find_anatomy(index, bold)
    if anatomy is None or not anatomy.from_template:
        looked_for = f"from-{space}_to-T1w_mode-image_xfm.h5, beside the preprocessed T1w"
        if electrodes.system not in ON_A_SCAN:
            looked_for = f"from-T1w_to-{electrodes.system}_mode-image_xfm, and {looked_for}"
        raise _no_transform(electrodes, space, looked_for)
    template = min(anatomy.from_template, key=lambda name: (name != space, "MNI152" not in name))
    points = _on_t1w(electrodes, index, anatomy, space)
    # The origin goes along, to test a claim of ACPC.
    origin = _on_t1w(replace(electrodes, points=np.zeros((1, 3))), index, anatomy, space)
    moved = pull_back([anatomy.from_template[template].path])(np.vstack([origin, points]))
    unstated = electrodes.system == "ACPC" and not electrodes.intended_for
    if unstated and np.linalg.norm(moved[0]) > _ORIGIN_WITHIN_MM:
        raise _no_transform(
            electrodes, space, "IntendedFor, since the T1w's origin is not the anterior commissure"
        )
    return template, moved[1:]


def _on_t1w(electrodes: Electrodes, index: Index, anatomy: Anatomy, space: str) -> np.ndarray:
    """The points in the space of the preprocessed T1w."""
    system, points = electrodes.system, electrodes.points
    if system == "T1w":
        return points
    if transform := _own_transform(electrodes, index, anatomy):
        return pull_back([transform.path])(points)
    looked_for = f"from-T1w_to-{system}_mode-image_xfm.txt, .mat or .h5"
    if system not in ON_A_SCAN:
        raise _no_transform(electrodes, space, looked_for)
    scan = _intended_scan(electrodes, index)
    if scan is None:
        raise _no_transform(electrodes, space, f"IntendedFor with one scan, or {looked_for}")
    if scan.path == anatomy.t1w.path:
        return points
    transforms = to_t1w(index, anatomy, scan)
    if transforms is None:
        looked_for += f", since {scan.path.name} is not known to line up with the preprocessed T1w"
        raise _no_transform(electrodes, space, looked_for)
    return apply_affine(linear_matrix([file.path for file in transforms]), points)


def _own_transform(electrodes: Electrodes, index: Index, anatomy: Anatomy) -> File | None:
    """The transform from the preprocessed T1w to the electrodes' system, if there is just one."""
    # fMRIPrep's fsnative is FreeSurfer's scanner space, but electrodes come in its surface space.
    if electrodes.system in ("fsnative", "Pixels"):
        return None
    ends = {"from": "T1w", "to": electrodes.system}
    found = [
        file
        for file in index.select("xfm", (".h5", ".txt", ".mat"), **ends)
        if file.root in (anatomy.t1w.root, electrodes.file.root)
        and file.get("ses") in (None, electrodes.file.get("ses"), anatomy.t1w.get("ses"))
    ]
    return found[0] if len(found) == 1 else None


def _intended_scan(electrodes: Electrodes, index: Index) -> File | None:
    """The volume that IntendedFor names. With no IntendedFor, the only raw T1w."""
    volumes = [file for file in index.files if file.extension in NIFTI]
    if electrodes.intended_for:
        # By name, since datasets give the path in several ways, and compress images later.
        names = {PurePosixPath(path).name.partition(".")[0] for path in electrodes.intended_for}
        scans = [file for file in volumes if file.path.name.partition(".")[0] in names]
        in_derivatives = any(_is_derivative(path) for path in electrodes.intended_for)
        scans = [file for file in scans if (file.root != electrodes.file.root) == in_derivatives]
    else:
        scans = [file for file in volumes if file.suffix == "T1w" and not file.get("desc")]
    return scans[0] if len(scans) == 1 else None


def _is_derivative(path: str) -> bool:
    """Whether a path or BIDS URI points out of the dataset that gives it."""
    return "derivatives/" in path or (path.startswith("bids:") and not path.startswith("bids::"))


def _near_brain(points: np.ndarray) -> bool:
    tissue = template_tissue()
    brain = apply_affine(tissue.grid.affine, np.argwhere(tissue.data[::4, ::4, ::4]) * 4)
    distance, _ = KDTree(brain).query(points)
    return bool(np.median(distance) <= _NEAR_BRAIN_MM and np.abs(points).max() >= _LEAST_EXTENT_MM)


def _no_transform(electrodes: Electrodes, space: str, looked_for: str) -> InputError:
    return refusal(
        f"the electrodes are in {electrodes.system}, and there is no transform to {space}.",
        "Add what is missing, or give the electrodes in an MNI152 space, in fsaverage, "
        "or on the preprocessed T1w.",
        file=electrodes.file,
        looked_for=looked_for,
    )
