"""Reads stored lag results back, for the group level, the reports and other analyses."""

import pandas as pd

from bids_mrfparc.derivatives.maps import read_map
from bids_mrfparc.derivatives.records import Record
from bids_mrfparc.derivatives.tables import read_frame
from bids_mrfparc.session.products import Uncoupled

from .outputs import MEASURES, NETWORKS

TYPES = {"evidence": str, "reactivity_units": str}


def network_table(record: Record) -> pd.DataFrame:
    """One row for each network. Empty if the result has no maps."""
    if not record["Measures"]:
        return pd.DataFrame()
    return read_frame(record.file("delays.tsv"), needed=tuple(NETWORKS))


def lesion_side_delay(record: Record) -> float | None:
    """Seconds by which the lesion's hemisphere is the later, if the lesion has one side."""
    left, difference = record["LesionShareLeft"], (record["Measures"] or {}).get("difference_s")
    if left is None or difference is None or 0.1 <= left <= 0.9:
        return None
    return difference if left > 0.5 else -difference


def lag_tables(record: Record) -> dict[str, pd.DataFrame]:
    """The result's rows of group_lag.tsv and group_lagnetworks.tsv."""
    numbers = {name: (record["Measures"] or {}).get(name) for name in MEASURES}
    numbers["lesion_side_s"] = lesion_side_delay(record)
    row = pd.DataFrame([numbers], dtype=float)
    row.insert(0, "evidence", record["Evidence"])
    row["reactivity_units"] = record["ReactivityUnits"]
    row["note"] = record.content.get("NoMapBecause")
    return {"lag": row, "lagnetworks": network_table(record)}


def read_uncoupled(record: Record) -> Uncoupled | None:
    """What other analyses warn with. Rest can raise a doubt, but cannot give an all-clear."""
    from_rest = record["Evidence"] == "rest"
    if not record["Measures"] or (from_rest and not record["Measures"]["unresponsive_ml"]):
        return None
    stem = record.file("mask", desc="unresponsive")
    name = next(
        n for n in record["Files"] if "_desc-unresponsive_" in n and not n.endswith(".json")
    )
    measured = read_map(record.file("mask", desc="boldcvrvalid"))
    return Uncoupled(read_map(stem), measured, record.uri(stem.with_name(name)), from_rest)
