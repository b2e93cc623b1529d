"""DICOM series of a made-up head, and readers that we did not write."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.affines import apply_affine
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from scipy.spatial.transform import Rotation

NAME, PATIENT_ID = "Müller^Jörg", "MRN-7731905"
FLIP = np.array([-1, -1, 1])  # between LPS and RAS
# The directions of a row and of a column, in LPS.
PLANES = {
    "axial": np.array([[1.0, 0, 0], [0, 1, 0]]),
    "sagittal": np.array([[0.0, 1, 0], [0, 0, -1]]),
    "oblique": Rotation.from_euler("xyz", [20, -12, 8], degrees=True).apply(
        [[1, 0, 0], [0, 0, -1]]
    ),
}
SHAPE, SPACING = (60, 84, 72), (3.0, 2.25, 2.5)  # slices, rows and columns all differ


def write_series(folder, intensity, plane="axial", number=3):
    """Classic images of `intensity(points in RAS)`, under names that are in no order."""
    along_row, along_column = PLANES[plane]
    steps = np.array([np.cross(along_row, along_column), along_column, along_row])
    steps *= np.array(SPACING)[:, None]
    offsets = np.indices(SHAPE).reshape(3, -1).T - (np.array(SHAPE) - 1) / 2
    points = offsets @ steps + [0, 15, 10]
    pixels = np.rint(intensity(points * FLIP)).astype(np.uint16).reshape(SHAPE)
    study, series, frame = generate_uid(), generate_uid(), generate_uid()
    folder.mkdir(parents=True, exist_ok=True)
    names = np.random.default_rng(0).permutation(SHAPE[0])
    for k, name in enumerate(names):
        image = Dataset()
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        image.SpecificCharacterSet = "ISO_IR 100"
        image.SOPClassUID, image.SOPInstanceUID = MRImageStorage, generate_uid()
        image.StudyInstanceUID, image.SeriesInstanceUID = study, series
        image.FrameOfReferenceUID, image.Modality = frame, "MR"
        image.PatientName, image.PatientID = NAME, PATIENT_ID
        image.SeriesNumber, image.InstanceNumber = number, SHAPE[0] - k
        image.ImageType = ["ORIGINAL", "PRIMARY", "M"]
        image.ImageOrientationPatient = [f"{x:.8f}" for x in (*along_row, *along_column)]
        image.ImagePositionPatient = [f"{x:.5f}" for x in points.reshape(*SHAPE, 3)[k, 0, 0]]
        image.SliceThickness, image.PixelSpacing = SPACING[0], list(SPACING[1:])
        image.set_pixel_data(pixels[k], "MONOCHROME2", 12, generate_instance_uid=False)
        image.save_as(folder / f"IM{number}_{name}", enforce_file_format=True)
    return folder


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def converted(folder, scratch):
    """A series as dcm2niix reads it."""
    scratch.mkdir(parents=True)
    command = [program("dcm2niix"), "-z", "n", "-f", "image", "-o", scratch, folder]
    subprocess.run(command, check=True, capture_output=True)
    return nib.load(scratch / "image.nii")


def centre_of_level(image, level):
    """In RAS mm."""
    return apply_affine(image.affine, np.argwhere(image.get_fdata() == level).mean(axis=0))


def centre_of_first_segment(path, n_segments):
    """In RAS mm, as SimpleITK reads a Segmentation: its segments lie one after the other."""
    image = sitk.ReadImage(path)
    first = np.split(sitk.GetArrayFromImage(image), n_segments)[0]
    index = np.argwhere(first).mean(axis=0)[::-1]
    return FLIP * image.TransformContinuousIndexToPhysicalPoint(index.tolist())


def errors_in(path):
    done = subprocess.run(
        [program("dciodvfy"), path], capture_output=True, text=True, errors="replace"
    )
    assert "MRImage" in done.stderr or "Segmentation" in done.stderr  # It knew what it checked.
    return {line for line in done.stderr.splitlines() if line.startswith("Error")}
