"""Reads stored networks back, for the group level and the reports."""

from typing import Any

import pandas as pd

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame

TYPES = {"part": str, "networks": str, "independent": str, "outlier_in": str, "lost_networks": int}
_NEEDED = {
    "dseg": (
        "index",
        "name",
        "color",
        "n_voxels",
        "cohesion",
        "retention",
        "fragmentation",
        "coverage",
    ),
    "concordance": ("condition", "concordance"),
}


def method_tables(record: Record, suffix: str) -> pd.DataFrame:
    """The table of each method that has one, with a column `method`."""
    paths = {method: record.file(f"{suffix}.tsv", desc=method) for method in record["Methods"]}
    paths = {method: path for method, path in paths.items() if path.name in record["Files"]}
    return read_frame(*paths.values(), needed=_NEEDED[suffix], types=TYPES, method=list(paths))


def network_tables(record: Record) -> dict[str, pd.DataFrame]:
    return {
        "networks": method_tables(record, "dseg"),
        "concordance": method_tables(record, "concordance"),
    }


def reliability_by_method(networks: pd.DataFrame, by: list[str]) -> list[dict[str, Any]]:
    """Mean Dice, and held-out homogeneity weighted by size. Each group of `by` counts once."""
    if "split_half_dice" not in networks:
        return []
    rows = networks.dropna(subset="heldout_homogeneity")
    groups = rows.assign(weighted=rows["heldout_homogeneity"] * rows["n_voxels"]).groupby(
        ["method", *by], sort=False
    )
    means = {
        "dice": groups["split_half_dice"].mean(),
        "homogeneity": groups["weighted"].sum() / groups["n_voxels"].sum(),
    }
    return pd.DataFrame(means).groupby("method", sort=False).mean().reset_index().to_dict("records")
