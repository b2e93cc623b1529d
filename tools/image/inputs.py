"""Make the inputs for the tests of the image and of SLURM.

python -m tools.image.inputs {cohort,raw,schaefer} FOLDER
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mrfparc.simulate.cohort import simulate_cohort
from bids_mrfparc.spaces.catalogue import SCHAEFER, atlas_files
from tests import dicom
from tests.cli.test_fetch import content
from tests.raw_phantom import head, rigid, save, scan

LESION, RADIUS = np.array([40, -30, 44]), 14


def cohort(folder: Path) -> None:
    """Three preprocessed patients."""
    simulate_cohort(folder, 3, voxel_mm=6, motor=False)


def raw(folder: Path) -> None:
    """One patient's raw scans in bids/, and in dicom/ the series that the T1w came from."""
    t1w = head("T1w")

    def in_lesion(points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points - LESION, axis=-1) < RADIUS

    def intensity(points: np.ndarray) -> np.ndarray:
        voxels = apply_affine(np.linalg.inv(t1w.grid.affine), points)
        return np.where(
            in_lesion(points), 150, ndimage.map_coordinates(t1w.data, voxels.T, order=1)
        )

    subject = folder / "bids" / "sub-01"
    with TemporaryDirectory() as scratch:
        image = dicom.converted(
            dicom.write_series(folder / "dicom", intensity), Path(scratch, "nii")
        )
        save(subject / "anat" / "sub-01_T1w.nii.gz", image.get_fdata(dtype="f4"), image.affine)
    points = apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    save(subject / "anat" / "sub-01_label-lesion_roi.nii.gz", in_lesion(points), image.affine)

    epi = scan(head("EPI"), rigid([-6, 8, 0], [-5, 2, 3]))
    noise = np.random.default_rng(0).normal(0, 5, (*epi.data.shape, 100))
    series = (epi.data[..., None] + noise).astype(np.float32)
    save(
        subject / "func" / "sub-01_task-rest_bold.nii.gz",
        series,
        epi.grid.affine,
        RepetitionTime=3.5,
    )
    description = '{"Name": "Phantom", "BIDSVersion": "1.11.0"}'
    (folder / "bids" / "dataset_description.json").write_text(description)


def schaefer(folder: Path) -> None:
    """Stand-ins under the names of the Schaefer atlases, for a mirror."""
    image, table = content(".nii.gz"), content(".txt")
    for labels, names in map(atlas_files, SCHAEFER):
        (folder / labels.name).write_bytes(image)
        (folder / names.name).write_bytes(table)


if __name__ == "__main__":
    {"cohort": cohort, "raw": raw, "schaefer": schaefer}[sys.argv[1]](Path(sys.argv[2]))
