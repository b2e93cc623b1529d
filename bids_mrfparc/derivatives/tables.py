"""Reads result tables back, for the group level and the reports."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bids_mrfparc.errors import refusal

from .files import number, read_rows

GROUP_RECORD = "group/group.json"

_WHOLE = {"index", "n_voxels", "variant", "n", "warnings"}
_TEXT = {
    *("participant_id", "session", "task", "run", "source", "method", "baseline", "measure"),
    *("unit", "name", "color", "condition", "side", "region", "note"),
}
_COMMON = dict.fromkeys(_WHOLE, int) | dict.fromkeys(_TEXT, str)


def read_frame(
    *paths: Path,
    needed: tuple[str, ...] = (),
    types: Mapping[str, type] | None = None,
    **constants: list[str],
) -> pd.DataFrame:
    """Tables one under the other. Each constant has one value for each path.

    Columns hold floats, but for the common ones and those that `types` gives another type.
    Missing text is empty.
    """
    rows = []
    for i, path in enumerate(paths):
        try:
            table = [
                {name: _value(name, cell, types or {}) for name, cell in row.items()}
                for row in read_rows(path)
            ]
            if needed and not (table and set(needed) <= table[0].keys()):
                raise ValueError("rows or columns are missing")
        except (ValueError, csv.Error) as error:
            raise refusal(
                f"a result table is damaged ({error}).", "Run that level again.", file=path
            ) from None
        rows += [{name: values[i] for name, values in constants.items()} | row for row in table]
    return pd.DataFrame(rows)


def group_table(
    root: Path,
    record: dict[str, Any],
    name: str,
    variant: int,
    types: Mapping[str, type] | None = None,
) -> pd.DataFrame:
    """One variant's rows of group_<name>.tsv. Empty if the group has no such table."""
    path = f"group/group_{name}.tsv"
    table = read_frame(root / path, types=types) if path in record["Files"] else pd.DataFrame()
    return table[table["variant"] == variant] if len(table) else table


def paired_values(
    rows: pd.DataFrame, unit: str, measure: str, method: str, baseline: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two (participants, units) tables of means, over the results that have both methods."""
    wide = rows.set_index(["participant_id", "source", unit, "method"])[measure].unstack("method")
    pair = wide[[method, baseline]].astype(float)
    means = pair.mask(pair.isna().any(axis=1), axis=0).groupby(["participant_id", unit]).mean()
    return means[method].unstack(unit), means[baseline].unstack(unit)


def _value(column: str, cell: str, types: Mapping[str, type]) -> str | float:
    kind = types.get(column) or _COMMON.get(column)
    if kind is str:
        return "" if cell == "n/a" else cell
    return int(cell) if kind is int else number(cell)
