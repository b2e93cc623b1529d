"""Reads stored vasoreactivity back, for the group level, the reports and other analyses."""

import pandas as pd

from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.session.products import Uncoupled

from .outputs import SUMMARY

TYPES = {"tissue": str}


def cvr_summary(record: Record) -> pd.DataFrame:
    """One row for each method and tissue."""
    return read_frame(record.file("summary.tsv", desc="tissue"), needed=tuple(SUMMARY), types=TYPES)


def cvr_tables(record: Record) -> dict[str, pd.DataFrame]:
    """The result's rows of group_cvr.tsv."""
    return {"cvr": cvr_summary(record).assign(warnings=len(record["Warnings"]))}


def read_uncoupled(record: Record) -> Uncoupled:
    """The product that other analyses warn with."""
    mask, measured = (
        read_map(record.file("mask", desc=desc)) for desc in ("uncoupled", "measured")
    )
    return Uncoupled(mask, measured, record.uri(record.file("mask.nii.gz", desc="uncoupled")))
