"""Reads stored combo maps' tables back, for the group level and the reports."""

import pandas as pd

from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame

TYPES = {
    "map": str,
    "scope": str,
    "no_better_than_noise": str,
    "true_positives": int,
    "false_positives": int,
}
_NEEDED = {
    "snr": ("map", "snr"),
    "roc": ("map", "scope", "auc", "threshold", "true_positives", "false_positives"),
}


def combo_tables(record: Record) -> dict[str, pd.DataFrame]:
    """One row for each condition and map, and the points of the ROC curves."""
    rows, curves = [], []
    for label, facts in record["Contrasts"].items():
        ratios = _read(record, label, "snr").set_index("map")["snr"]
        roc = _read(record, label, "roc")
        if len(roc):
            curves.append(roc)
        areas = roc.drop_duplicates(["map", "scope"]).to_dict("records")
        for name in facts["Maps"]:
            row = {
                "condition": facts["Condition"],
                "method": name,
                "weight": facts["Weight"],
                "robustness": facts["Robustness"],
                "no_better_than_noise": facts["NoBetterThanNoise"],
                "snr": ratios.get(name, float("nan")),
            }
            rows.append(row | {f"auc_{a['scope']}": a["auc"] for a in areas if a["map"] == name})
    return {"maps": pd.DataFrame(rows), "roc": pd.concat(curves) if curves else pd.DataFrame()}


def _read(record: Record, label: str, suffix: str) -> pd.DataFrame:
    path = record.file(f"{suffix}.tsv", contrast=label)
    if path.name not in record["Files"]:
        return pd.DataFrame(columns=list(_NEEDED[suffix]))
    condition = record["Contrasts"][label]["Condition"]
    return read_frame(path, needed=_NEEDED[suffix], types=TYPES, condition=[condition])
