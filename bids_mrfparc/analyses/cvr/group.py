"""The group tables of the vasoreactivity analysis."""

from bids_mrfparc.group.cohort import StoredResult, stack
from bids_mrfparc.group.tables import Contribution, GroupTable

from .tables import SUMMARY

_MEASURES = [name for name in SUMMARY if name not in ("method", "tissue", "n_voxels")]
_ACROSS = {
    "variant": "Results are pooled only within one set of settings. Variants lists them.",
    "measure": "A column of group_cvr.tsv.",
    "tissue": SUMMARY["tissue"],
    "method": SUMMARY["method"],
    "n": "Participants with a value. One with several results counts once, with their mean.",
    "mean": "Mean across participants.",
    "sd": "Standard deviation across participants.",
    "median": "Median across participants.",
}


def summarise_cvr(results: list[StoredResult]) -> Contribution:
    rows, keys = stack(results, "cvr"), ["variant", "measure", "tissue", "method"]
    long = rows.melt(
        ["participant_id", "variant", "tissue", "method"], _MEASURES, "measure"
    ).dropna()
    people = long.groupby([*keys, "participant_id"])["value"].mean()
    across = (
        people.groupby(keys).agg(n="count", mean="mean", sd="std", median="median").reset_index()
    )
    return Contribution(
        {
            "cvr": GroupTable(
                rows, "Every result's vasoreactivity, by method and tissue.", SUMMARY
            ),
            "cvrsummary": GroupTable(across, "Vasoreactivity across participants.", _ACROSS),
        }
    )
