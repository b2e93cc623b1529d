"""Derivatives to DICOM. Patient details go from DICOM to DICOM, and never into a message."""
