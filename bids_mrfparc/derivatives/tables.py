"""Reads result tables back, for the group level and the reports."""

import csv
from pathlib import Path
from typing import Any

import pandas as pd

from bids_mrfparc.analyses.cvr.outputs import SUMMARY, cvr_file
from bids_mrfparc.errors import refusal

from .files import number, read_rows
from .records import Record

GROUP_RECORD = "group/group.json"

_WHOLE = {
    "index",
    "n_voxels",
    "variant",
    "n",
    "lost_networks",
    "warnings",
    "true_positives",
    "false_positives",
}
_TEXT = {
    *(
        "participant_id",
        "session",
        "task",
        "run",
        "source",
        "method",
        "baseline",
        "measure",
        "unit",
    ),
    *(
        "name",
        "color",
        "condition",
        "part",
        "side",
        "networks",
        "independent",
        "note",
        "outlier_in",
    ),
    *("map", "scope", "region", "no_better_than_noise", "tissue"),
}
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
    "snr": ("map", "snr"),
    "roc": ("map", "scope", "auc", "threshold", "true_positives", "false_positives"),
}


def read_frame(*paths: Path, needed: tuple[str, ...] = (), **constants: list[str]) -> pd.DataFrame:
    """Tables one under the other. Missing text is empty. Each constant has one value for each path."""
    rows = []
    for i, path in enumerate(paths):
        try:
            table = [
                {name: _value(name, cell) for name, cell in row.items()} for row in read_rows(path)
            ]
            if needed and not (table and set(needed) <= table[0].keys()):
                raise ValueError("rows or columns are missing")
        except (ValueError, csv.Error) as error:
            raise refusal(
                f"a result table is damaged ({error}).", "Run that level again.", file=path
            ) from None
        rows += [{name: values[i] for name, values in constants.items()} | row for row in table]
    return pd.DataFrame(rows)


def method_tables(record: Record, suffix: str) -> pd.DataFrame:
    """The table of each method that has one, with a column `method`."""
    paths = {method: record.file(f"{suffix}.tsv", desc=method) for method in record["Methods"]}
    paths = {method: path for method, path in paths.items() if path.name in record["Files"]}
    return read_frame(*paths.values(), needed=_NEEDED[suffix], method=list(paths))


def network_tables(record: Record) -> dict[str, pd.DataFrame]:
    return {
        "networks": method_tables(record, "dseg"),
        "concordance": method_tables(record, "concordance"),
    }


def combo_tables(record: Record) -> dict[str, pd.DataFrame]:
    """One row for each condition and map, and the points of the ROC curves."""
    rows, curves = [], []
    for label, facts in record["Contrasts"].items():
        snr, roc = (
            read_frame(path, needed=_NEEDED[kind], condition=[facts["Condition"]])
            if (path := record.file(f"{kind}.tsv", contrast=label)).name in record["Files"]
            else pd.DataFrame(columns=list(_NEEDED[kind]))
            for kind in ("snr", "roc")
        )
        curves += [roc] if len(roc) else []
        ratios, areas = (
            snr.set_index("map")["snr"],
            roc.drop_duplicates(["map", "scope"]).to_dict("records"),
        )
        shared = {"weight": facts["Weight"], "robustness": facts["Robustness"]}
        rows += [
            {
                "condition": facts["Condition"],
                "method": name,
                **shared,
                "no_better_than_noise": facts["NoBetterThanNoise"],
            }
            | {"snr": ratios.get(name, float("nan"))}
            | {f"auc_{row['scope']}": row["auc"] for row in areas if row["map"] == name}
            for name in facts["Maps"]
        ]
    return {"maps": pd.DataFrame(rows), "roc": pd.concat(curves) if curves else pd.DataFrame()}


def cvr_summary(record: Record) -> pd.DataFrame:
    return read_frame(cvr_file(record, "summary.tsv", desc="tissue"), needed=tuple(SUMMARY))


def cvr_tables(record: Record) -> dict[str, pd.DataFrame]:
    return {"cvr": cvr_summary(record).assign(warnings=len(record["Warnings"]))}


def group_table(root: Path, record: dict[str, Any], name: str, variant: int) -> pd.DataFrame:
    """One variant's rows of group_<name>.tsv. Empty if the group has no such table."""
    path = f"group/group_{name}.tsv"
    table = read_frame(root / path) if path in record["Files"] else pd.DataFrame()
    return table[table["variant"] == variant] if len(table) else table


def reliability_by_method(networks: pd.DataFrame, by: list[str]) -> list[dict[str, Any]]:
    """Mean Dice, and held-out homogeneity with networks weighted by size. Each group of `by` counts once."""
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


def paired_values(
    rows: pd.DataFrame, unit: str, measure: str, method: str, baseline: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two (participants, units) tables: each participant's mean over the results that have both methods."""
    wide = rows.set_index(["participant_id", "source", unit, "method"])[measure].unstack("method")
    pair = wide[[method, baseline]].astype(float)
    means = pair.mask(pair.isna().any(axis=1), axis=0).groupby(["participant_id", unit]).mean()
    return means[method].unstack(unit), means[baseline].unstack(unit)


def _value(column: str, cell: str) -> str | float:
    if column in _TEXT:
        return "" if cell == "n/a" else cell
    return int(cell) if column in _WHOLE else number(cell)
