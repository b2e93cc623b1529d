"""Reads stored vasoreactivity back, for the group level, the reports and other analyses."""

import pandas as pd

from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.session.products import Uncoupled

SUMMARY = {
    "method": "jde or glm.",
    "tissue": "grey or white matter outside the lesion, or the lesion.",
    "n_voxels": "The tissue's voxels that have signal.",
    **{
        name: f"Median of {name} over those voxels."
        for name in ("baseperf", "deltaperf", "deltabold")
    },
    "cvr": "Median of cvr over those with baseline perfusion.",
    "cvr_per_mmhg": "The same for each mmHg of end-tidal CO2.",
    "r_squared": "Median share of the variance, after drift, that the method explains.",
    "measured": "Share of all the tissue's voxels in which reactivity was measured. For jde only.",
    "not_reactive": "Share of the measured voxels that do not react. For jde only.",
    "steal": "Share of the measured voxels whose perfusion falls. For jde only.",
}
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
