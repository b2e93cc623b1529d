"""The group tables of the vasoreactivity analysis."""

import json
from pathlib import Path

import pandas as pd

from ..dataset.names import join_entities
from ..derivatives.bundle import Bundle
from ..derivatives.cvr import SUMMARY, read_summary
from ..derivatives.networks import describe
from ..derivatives.records import Record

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


class CvrRows:
    """One result's rows of the group table. Raises InputError if its files are damaged."""

    def __init__(self, record: Record) -> None:
        source = record.names.source
        self.record, self.settings = record, json.dumps(record["Settings"], sort_keys=True)
        identity = {"participant_id": f"sub-{source['sub']}", "session": source.get("ses", "")}
        identity |= {key: source.get(key, "") for key in ("task", "run")}
        extra = {"warnings": len(record["Warnings"]), "source": join_entities(source)}
        self.table = pd.DataFrame(identity | row | extra for row in read_summary(record).to_dict("records"))


def write_cvr_group(stage: Path, results: list[CvrRows]) -> None:
    """group_cvr.tsv and group_cvrsummary.tsv, if there is any result."""
    if not results:
        return
    variants = pd.Series([result.settings for result in results]).value_counts().index.tolist()
    rows = pd.concat([result.table.assign(variant=variants.index(result.settings) + 1) for result in results])
    keys = ["variant", "measure", "tissue", "method"]
    long = rows.melt(["participant_id", "variant", "tissue", "method"], _MEASURES, "measure").dropna()
    people = long.groupby([*keys, "participant_id"])["value"].mean()
    across = people.groupby(keys).agg(n="count", mean="mean", sd="std", median="median").reset_index()

    sources = [f"bids::{r.record.path.relative_to(r.record.root).as_posix()}" for r in results]
    bundle = Bundle(stage, {"Sources": sources, "Variants": [json.loads(variant) for variant in variants]})
    for name, table, description, columns in (
        ("cvr", rows, "Every result's vasoreactivity, by method and tissue.", SUMMARY),
        ("cvrsummary", across, "Vasoreactivity across participants.", _ACROSS),
    ):
        content = {column: table[column].to_numpy() for column in table}
        bundle.table(Path("group", f"group_{name}.tsv"), content, Description=description, **describe(columns))
