"""Reads result tables back, for the group level and the reports."""

import csv
from pathlib import Path

import pandas as pd

from ..errors import refusal
from .files import number, read_rows
from .networks import MEASURES
from .records import Record

GROUP_RECORD = "group/group.json"

_WHOLE = {"index", "n_voxels", "variant", "n", "lost_networks", "warnings"}
_TEXT = {
    *("participant_id", "session", "task", "run", "source", "method", "baseline", "measure", "unit"),
    *("name", "color", "condition", "part", "side", "networks", "independent", "note", "outlier_in"),
}
_NEEDED = {"dseg": ("index", "name", "color", *MEASURES), "concordance": ("condition", "concordance")}


def read_frame(*paths: Path, needed: tuple[str, ...] = (), **constants: list[str]) -> pd.DataFrame:
    """Tables one under the other. Missing text is empty. Each constant has one value for each path."""
    rows = []
    for i, path in enumerate(paths):
        try:
            table = [{name: _value(name, cell) for name, cell in row.items()} for row in read_rows(path)]
            if needed and not (table and set(needed) <= table[0].keys()):
                raise ValueError("rows or columns are missing")
        except (ValueError, csv.Error) as error:
            raise refusal(f"a result table is damaged ({error}).", "Run that level again.", file=path) from None
        rows += [{name: values[i] for name, values in constants.items()} | row for row in table]
    return pd.DataFrame(rows)


def method_tables(record: Record, suffix: str) -> pd.DataFrame:
    """The table of each method that has one, with a column `method`."""
    paths = {method: record.file(f"{suffix}.tsv", desc=method) for method in record["Methods"]}
    paths = {method: path for method, path in paths.items() if path.name in record["Files"]}
    return read_frame(*paths.values(), needed=_NEEDED[suffix], method=list(paths))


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
