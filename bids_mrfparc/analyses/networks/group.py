"""The group's tables of the networks analysis."""

from typing import Any

import numpy as np
import pandas as pd

from bids_mrfparc.group.cohort import StoredResult, stack
from bids_mrfparc.group.tables import Contribution, GroupTable, compare
from bids_mrfparc.methods.statistics import outliers

from .change_group import change_table
from .methods.model import METHODS
from .outputs import CONCORDANCE, MEASURES
from .stored import main_method

_COMPARED = ("cohesion", "retention", "fragmentation", "split_half_dice", "heldout_homogeneity")
# For each screened measure, the least distance from the cohort's median that matters in practice.
_SCREENED = {"mean_fd": 0.1, "censored": 0.1, "coverage": 0.05, "cohesion": 0.1, "retention": 0.1}


def summarise_networks(results: list[StoredResult]) -> Contribution:
    networks, concordance = stack(results, "networks"), stack(results, "concordance")
    tables = {
        "networks": GroupTable(networks, "Every result's networks, for each method.", MEASURES),
        "concordance": GroupTable(
            concordance, "Every result's task concordance, for each method.", CONCORDANCE
        ),
        "change": change_table(results),
        "participants": GroupTable(
            _overview(results), "One row of quality measures for each result.", {}
        ),
    }
    stats = [row for measure in _COMPARED for row in compare(networks, "index", measure, METHODS)]
    return Contribution(
        tables, [*stats, *compare(concordance, "condition", "concordance", METHODS)]
    )


def _overview(results: list[StoredResult]) -> pd.DataFrame:
    table = pd.DataFrame(map(_overview_row, results))
    table["outlier_in"] = ""
    for _, rows in table.groupby(["variant", "method"]):
        for column, least in _SCREENED.items():
            flagged = outliers(rows[column].to_numpy(float), least)
            table.loc[rows.index[flagged], "outlier_in"] += f" {column}"
    return table


def _overview_row(result: StoredResult) -> dict[str, Any]:
    record, runs = result.record, result.record["Runs"]
    rows = result.tables["networks"][result.tables["networks"]["method"] == main_method(record)]
    moved = [
        run["MeanFramewiseDisplacement"]
        for run in runs
        if run["MeanFramewiseDisplacement"] is not None
    ]
    steady = sum(run["Volumes"] - run["DummyScans"] for run in runs)
    return result.identity | {
        "variant": result.variant,
        "method": main_method(record),
        "lesion_ml": record["LesionVolumeMl"],
        "seconds": sum(run["Seconds"] for run in runs),
        "mean_fd": np.mean(moved) if moved else np.nan,
        "censored": sum(run["CensoredVolumes"] for run in runs) / steady,
        **{name: rows[name].mean() for name in ("coverage", "cohesion", "retention")},
        "lost_networks": int((rows["n_voxels"] == 0).sum()),
        "warnings": len(record["Warnings"]),
    }
