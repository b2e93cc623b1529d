"""Segments as a DICOM Segmentation."""

import copy
from collections.abc import Sequence

import highdicom as hd
import numpy as np
from pydicom import Dataset
from pydicom.pixels import pack_bits
from pydicom.sr.codedict import codes

from bids_mrfparc import __version__
from bids_mrfparc.derivatives.folder import PROGRAM

from .captions import Caption, plain_text, short_text
from .segments import Segment
from .series import Series, series_number

DISCLAIMER = "Research software, not a medical device"
# They may be empty but must be there. Anonymisers often remove them.
_REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "AccessionNumber"),
    *("StudyID", "StudyDate", "StudyTime", "ReferringPhysicianName"),
)
_SERIES_OFFSET = 1000


def complete_header(header: Dataset) -> Dataset:
    """A copy with every attribute of the patient and the study that a new object must have."""
    header = copy.deepcopy(header)
    for keyword in _REQUIRED:
        if keyword not in header:
            setattr(header, keyword, "")
    return header


def make_segmentation(series: Series, segments: Sequence[Segment], caption: Caption) -> Dataset:
    """One binary frame for each segment and slice. Segments may overlap."""
    masks = np.stack([segment.mask for segment in segments], axis=-1)
    headers = {one.path: one.header for one in series.slices}
    sources = [_as_source(header, series) for header in headers.values()]
    positions = None
    if len(sources) == 1:  # Its frames are referred to in the order in which they are stored.
        masks = masks[np.argsort([one.frame for one in series.slices])]
    elif "PerFrameFunctionalGroupsSequence" in series.header:  # highdicom takes only one such file.
        sources = sources[:1]
        positions = [
            hd.PlanePositionSequence("PATIENT", list(one.position)) for one in series.slices
        ]
    segmentation = hd.seg.Segmentation(
        source_images=sources,
        pixel_array=masks,
        segmentation_type="BINARY",
        segment_descriptions=[_describe(i, segment) for i, segment in enumerate(segments, 1)],
        series_instance_uid=hd.UID(),
        series_number=series_number(series.slices) + _SERIES_OFFSET,
        sop_instance_uid=hd.UID(),
        instance_number=1,
        manufacturer=PROGRAM,
        manufacturer_model_name=PROGRAM,
        software_versions=__version__,
        device_serial_number="0",
        content_label="FMRI_AREAS",
        content_description=DISCLAIMER,
        series_description=caption.title("segmentation"),
        plane_positions=positions,
        omit_empty_frames=False,  # Some readers take the frames for a regular stack.
    )
    segmentation.ImageComments = caption.comment
    _order_frames(segmentation, series, segments)
    return segmentation


def _as_source(header: Dataset, series: Series) -> Dataset:
    """highdicom wants one orientation and spacing, where scanners give each slice its own."""
    source, first = complete_header(header), series.slices[0]
    orientation = first.get("PlaneOrientationSequence", "ImageOrientationPatient")
    spacing = first.get("PixelMeasuresSequence", "PixelSpacing")
    if "PerFrameFunctionalGroupsSequence" not in source:
        source.ImageOrientationPatient, source.PixelSpacing = orientation, spacing
        source.SliceThickness, source.SpacingBetweenSlices = series.thickness, series.step
        return source
    if not source.get("SharedFunctionalGroupsSequence"):
        source.SharedFunctionalGroupsSequence = [Dataset()]
    shared = source.SharedFunctionalGroupsSequence[0]
    shared.PlaneOrientationSequence = hd.PlaneOrientationSequence("PATIENT", orientation)
    shared.PixelMeasuresSequence = hd.PixelMeasuresSequence(spacing, series.thickness, series.step)
    return source


def _order_frames(segmentation: Dataset, series: Series, segments: Sequence[Segment]) -> None:
    """Store each segment's frames along the normal. ITK would mirror them otherwise."""

    def place(frame: Dataset) -> tuple[int, float]:
        position = np.array(frame.PlanePositionSequence[0].ImagePositionPatient, float)
        # A single segment is named once, for all frames.
        named = frame.get("SegmentIdentificationSequence")
        number = named[0].ReferencedSegmentNumber if named else 1
        return number, position @ series.slices[0].normal

    frames = sorted(segmentation.PerFrameFunctionalGroupsSequence, key=place)
    for i, frame in enumerate(frames):
        segment, plane = divmod(i, len(series.slices))
        frame.FrameContentSequence[0].DimensionIndexValues = [segment + 1, plane + 1]
    segmentation.PerFrameFunctionalGroupsSequence = frames
    segmentation.PixelData = pack_bits(np.concatenate([segment.mask for segment in segments]))


def _describe(number: int, segment: Segment) -> hd.seg.SegmentDescription:
    if segment.kind == "lesion":
        category, kind = codes.SCT.MorphologicallyAbnormalStructure, codes.SCT.Lesion
    else:
        category, kind = codes.SCT.AnatomicalStructure, codes.SCT.CerebralCortex
    description = hd.seg.SegmentDescription(
        segment_number=number,
        segment_label=short_text(segment.name),
        segmented_property_category=category,
        segmented_property_type=kind,
        algorithm_type="SEMIAUTOMATIC" if segment.kind == "lesion" else "AUTOMATIC",
        algorithm_identification=hd.AlgorithmIdentificationSequence(
            PROGRAM, codes.DCM.ImageProcessing, __version__
        ),
        display_color=hd.color.CIELabColor.from_rgb(*bytes.fromhex(segment.color[1:])),
    )
    description.SegmentDescription = plain_text(segment.description)[:1024]
    return description
