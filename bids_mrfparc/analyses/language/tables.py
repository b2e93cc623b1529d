"""The table of sides: its columns, and how the group level and the reports read it back."""

from typing import Any

import pandas as pd

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame

COLUMNS = {
    "source": "rest, a language condition, or combined: all of them that are above noise.",
    "region": "frontal, temporal, or all: both together.",
    "index": "The laterality index, from -1 (right) to 1 (left), averaged over thresholds.",
    "ci_low": "Lower end of its 95% interval.",
    "ci_high": "Upper end of its 95% interval.",
    "side": "left, right, bilateral or uncertain. Read this, and not the sign of the index.",
    "first_half": "The index by the first half of the data.",
    "second_half": "The index by the second half.",
    "above_noise": "Whether the region responds, or connects, more than chance would have it.",
    "measured_share": "The share of the region that could be compared with its mirror image.",
    "note": "Why the side is uncertain.",
}
# In other tables "index" is a network's number.
TYPES = {"index": float, "above_noise": str, "evidence": str}


def read_laterality(record: Record) -> pd.DataFrame:
    path = record.file("laterality.tsv", desc="language")
    return read_frame(path, needed=tuple(COLUMNS), types=TYPES)


def overall_row(table: pd.DataFrame) -> dict[Any, Any]:
    """The row of all regions and all sources, which comes last."""
    return table.to_dict("records")[-1]
