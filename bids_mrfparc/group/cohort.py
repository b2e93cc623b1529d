"""Reads every participant's results from the output folder, and keeps unlike results apart."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.records import Record, finished_records, unchanged
from bids_mrfparc.errors import InputError
from bids_mrfparc.formats.names import join_entities
from bids_mrfparc.settings import Selection, Settings


@dataclass
class StoredResult:
    """One result in the output folder, with its tables. Results of one `variant` are pooled."""

    record: Record
    tables: dict[str, pd.DataFrame]
    variant: int = 1

    @property
    def identity(self) -> dict[str, Any]:
        source = self.record.names.source
        return {
            "participant_id": f"sub-{source['sub']}",
            "session": source.get("ses", ""),
            "task": source.get("task", ""),
            "run": source.get("run", ""),
        }


@dataclass
class Cohort:
    """The selected results of all participants."""

    results: list[StoredResult]
    variants: dict[
        str, list[dict[str, Any]]
    ]  # for each analysis, the settings of its variant 1, 2, ...
    left_out: dict[str, str]  # the reason, by participant
    warnings: list[str]

    @property
    def participants(self) -> list[str]:
        return sorted({result.record.participant for result in self.results})

    def of(self, analysis: str) -> list[StoredResult]:
        return [result for result in self.results if result.record.analysis.name == analysis]


def load_cohort(
    settings: Settings, participants: list[str], analyses: Sequence[Analysis]
) -> Cohort:
    """Read the selected results. A participant with a damaged one is left out."""
    cohort = Cohort([], {}, {}, [])
    for label in participants:
        try:
            records = [
                record
                for record in finished_records(settings.output_dir, label, analyses)
                if settings.wants(record.analysis.name) and _selected(record, settings.selection)
            ]
            with unchanged(records):
                results = [StoredResult(r, r.analysis.read_tables(r)) for r in records]
            cohort.results += results
        except InputError as error:
            cohort.left_out[label] = str(error)
    for analysis in analyses:
        variants = cohort.variants[analysis.name] = _number_variants(cohort.of(analysis.name))
        if len(variants) > 1:
            cohort.warnings.append(_differences(analysis.name, variants))
    return cohort


def stack(results: list[StoredResult], table: str) -> pd.DataFrame:
    """One table of every result, with the columns that say whose each row is."""
    results = [result for result in results if len(result.tables[table])]
    if not results:
        return pd.DataFrame()
    parts = [result.tables[table] for result in results]
    rows = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    before = pd.DataFrame(result.identity for result in results)
    after = pd.DataFrame(
        {"variant": r.variant, "source": join_entities(r.record.names.source)} for r in results
    )
    frames = before.iloc[rows], pd.concat(parts), after.iloc[rows]
    return pd.concat([frame.reset_index(drop=True) for frame in frames], axis=1)


def _number_variants(results: list[StoredResult]) -> list[dict[str, Any]]:
    """The commonest settings come first."""
    alike = defaultdict(list)
    for result in results:
        atlas = result.record.content.get("Atlas")
        settings = {"atlas": atlas["Name"], "atlas_checksum": atlas["Checksum"]} if atlas else {}
        alike[json.dumps(settings | result.record["Settings"], sort_keys=True)].append(result)
    keys = sorted(
        alike, key=lambda key: (-len({result.record.participant for result in alike[key]}), key)
    )
    for number, key in enumerate(keys, 1):
        for result in alike[key]:
            result.variant = number
    return [json.loads(key) for key in keys]


def _selected(record: Record, selection: Selection) -> bool:
    source = record.names.source
    task = source.get("task")
    return (
        (not selection.sessions or source.get("ses") in selection.sessions)
        and (
            not selection.tasks
            or task is None
            or bool({task, *task.split("+")} & set(selection.tasks))
        )
        and selection.space in (None, source["space"])
    )


def _differences(analysis: str, variants: list[dict[str, Any]]) -> str:
    keys = dict.fromkeys(key for variant in variants for key in variant)
    differing = [
        key for key in keys if any(variant.get(key) != variants[0].get(key) for variant in variants)
    ]
    listed = "; ".join(
        f"variant {number} has "
        + ", ".join(f"{key} {variant.get(key, 'n/a')}" for key in differing)
        for number, variant in enumerate(variants, 1)
    )
    return (
        f"The {analysis} results were made with different atlases, masks or settings, "
        f"so they are not pooled: {listed}."
    )
