"""A copy of a series with outlines burned in, as the classic grey MR images that all can read."""

from collections.abc import Iterator, Sequence

import highdicom as hd
import numpy as np
from nibabel.affines import voxel_sizes
from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage
from pydicom.valuerep import DSfloat
from scipy import ndimage

from bids_mrfparc import __version__
from bids_mrfparc.derivatives.folder import PROGRAM

from .captions import Caption, short_text
from .segmentation import DISCLAIMER, complete_header
from .segments import Segment
from .series import Series, Slice, series_number

_SERIES_OFFSET = 2000
# Outlines are brighter than any tissue, by these factors. Each segment has its own grey level.
_BRIGHTEST, _FAINTEST = 1.5, 1.1
_LARGEST_TISSUE = 20_000  # so that the outlines fit 15 bits, which also suits signed readers
_COPIED = ("MagneticFieldStrength", "BodyPartExamined", "ContrastBolusAgent")
_COPIED_OR_EMPTY = ("PatientPosition", "PositionReferenceIndicator", "MRAcquisitionType")


def burn_outlines(series: Series, segments: Sequence[Segment]) -> tuple[np.ndarray, list[int]]:
    """(slices, rows, columns) whole grey levels, and the level of each segment's outline."""
    pixels = series.pixels - min(series.pixels.min(), 0)
    if pixels.max() > _LARGEST_TISSUE or pixels.max() < 10 * len(segments) or (pixels % 1).any():
        pixels = pixels * (_LARGEST_TISSUE / pixels.max())
    burned = np.rint(pixels).astype(np.uint16)
    levels = [round(x * burned.max()) for x in np.linspace(_BRIGHTEST, _FAINTEST, len(segments))]
    # Between thick slices an outline would fill the region, and hide it.
    structure = ndimage.generate_binary_structure(3, 1)
    *in_plane, between = voxel_sizes(series.affine)
    if between > 2 * min(in_plane):
        structure[[0, 2]] = False
    for segment, level in zip(segments[::-1], levels[::-1], strict=True):  # The lesion lies on top.
        burned[segment.mask & ~ndimage.binary_erosion(segment.mask, structure)] = level
    return burned, levels


def outline_images(
    series: Series, burned: np.ndarray, legend: str, caption: Caption
) -> Iterator[Dataset]:
    """One image for each slice of `series`, in its patient, study and frame of reference."""
    source, series_uid, white = complete_header(series.header), hd.UID(), int(burned.max())
    for number, (one, pixels) in enumerate(zip(series.slices, burned, strict=True), 1):
        image = hd.SOPClass(
            study_instance_uid=source.StudyInstanceUID,
            series_instance_uid=series_uid,
            series_number=series_number(series.slices) + _SERIES_OFFSET,
            sop_instance_uid=hd.UID(),
            sop_class_uid=MRImageStorage,
            instance_number=number,
            modality="MR",
            manufacturer=PROGRAM,
            software_versions=__version__,
            transfer_syntax_uid=ExplicitVRLittleEndian,
            series_description=caption.title("outlines"),
            specific_character_set=source.get("SpecificCharacterSet"),
        )
        image.copy_patient_and_study_information(source)
        image.FrameOfReferenceUID = source.FrameOfReferenceUID
        _describe_scan(image, source)
        _place(image, one, series)
        image.DerivationDescription = (
            f"{DISCLAIMER}. Outlines burned in, at these grey levels: {legend}"[:1024]
        )
        image.ImageComments = f"Outlines: {legend}. {caption.comment}"
        image.WindowCenter, image.WindowWidth = white // 2, white
        image.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        yield image


def describe_levels(segments: Sequence[Segment], levels: Sequence[int]) -> str:
    """Which grey level is whose outline."""
    pairs = zip(segments, levels, strict=True)
    return ", ".join(f"{short_text(segment.name)} {level}" for segment, level in pairs)


def _describe_scan(image: Dataset, source: Dataset) -> None:
    image.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    # The outlines' grey levels come from no pulse sequence: RM is "research mode".
    image.ScanningSequence, image.SequenceVariant = "RM", "NONE"
    for keyword in ("ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength"):
        setattr(image, keyword, None)
    for keyword in _COPIED_OR_EMPTY:
        setattr(image, keyword, source.get(keyword))
    image.BodyPartExamined = "BRAIN"
    for keyword in _COPIED:
        if source.get(keyword):
            setattr(image, keyword, source.get(keyword))


def _place(image: Dataset, one: Slice, series: Series) -> None:
    def decimals(values: np.ndarray) -> list[DSfloat]:
        return [DSfloat(value, auto_format=True) for value in values.tolist()]

    image.ImagePositionPatient = decimals(one.position)
    image.ImageOrientationPatient = decimals(one.orientation)
    image.PixelSpacing = decimals(one.spacing)
    image.SliceThickness, image.SpacingBetweenSlices = series.thickness, series.step
    reference = Dataset()
    reference.ReferencedSOPClassUID = one.header.SOPClassUID
    reference.ReferencedSOPInstanceUID = one.header.SOPInstanceUID
    if "NumberOfFrames" in one.header:
        reference.ReferencedFrameNumber = one.frame + 1
    image.SourceImageSequence = [reference]
