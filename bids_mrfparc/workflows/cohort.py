"""Reads every participant's results from the output folder, and keeps unlike results apart."""

import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..derivatives.records import Record, finished_records
from ..derivatives.tables import method_tables
from ..errors import InputError
from ..settings import Selection


@dataclass
class Result:
    record: Record
    networks: pd.DataFrame
    concordance: pd.DataFrame
    variant: int = 1


@dataclass
class Cohort:
    results: list[Result]
    variants: list[dict[str, Any]]  # the atlas and settings of variant 1, 2, ...
    left_out: dict[str, str]  # the reason, by participant
    warnings: list[str]

    @property
    def participants(self) -> list[str]:
        return sorted({result.record.participant for result in self.results})


def load_cohort(output_dir: Path, participants: list[str], selection: Selection) -> Cohort:
    results, left_out = [], {}
    for label in participants:
        try:
            records = [
                r for r in finished_records(output_dir, label) if r.analysis == "networks" and _selected(r, selection)
            ]
            results += [Result(r, method_tables(r, "dseg"), method_tables(r, "concordance")) for r in records]
        except InputError as error:
            left_out[label] = str(error)

    alike = defaultdict(list)
    for result in results:
        atlas = result.record["Atlas"]
        settings = {"atlas": atlas["Name"], "atlas_checksum": atlas["Checksum"], **result.record["Settings"]}
        alike[json.dumps(settings, sort_keys=True)].append(result)
    keys = sorted(alike, key=lambda key: (-len({result.record.participant for result in alike[key]}), key))
    for number, key in enumerate(keys, 1):
        for result in alike[key]:
            result.variant = number
    variants = [json.loads(key) for key in keys]
    warnings = [_differences(variants)] if len(variants) > 1 else []
    return Cohort(results, variants, left_out, warnings)


def _selected(record: Record, selection: Selection) -> bool:
    source = record.names.source
    return (
        (not selection.sessions or source.get("ses") in selection.sessions)
        and (not selection.tasks or bool({source["task"], *source["task"].split("+")} & set(selection.tasks)))
        and selection.space in (None, source["space"])
    )


def _differences(variants: list[dict[str, Any]]) -> str:
    keys = dict.fromkeys(key for variant in variants for key in variant)
    differing = [key for key in keys if any(variant.get(key) != variants[0].get(key) for variant in variants)]
    listed = "; ".join(
        f"variant {number} has " + ", ".join(f"{key} {variant.get(key)}" for key in differing)
        for number, variant in enumerate(variants, 1)
    )
    return f"The results were made with different atlases or settings, so they are not pooled: {listed}."
