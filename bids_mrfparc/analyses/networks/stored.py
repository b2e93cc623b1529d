"""What a stored result's record says, without its tables."""

from pathlib import Path

from bids_mrfparc.derivatives.records import Record


def main_method(record: Record) -> str:
    """The method that pages lead with: the last that ran, in the order from baseline to best."""
    return list(record["Methods"])[-1]


def lesion_mask(record: Record) -> Path:
    """The stem of the lesion as this result used it."""
    return record.file("mask", record.content.get("LesionMaskNamesAtlas", False), label="L")
