"""Writes the group level: each analysis's tables, the tests and the maps."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bids_mrfparc.analyses.combo.group import summarise_combo
from bids_mrfparc.analyses.cvr.group import summarise_cvr
from bids_mrfparc.analyses.networks.group import summarise_networks
from bids_mrfparc.analyses.networks.group_maps import write_maps
from bids_mrfparc.derivatives.bundle import Bundle, describe
from bids_mrfparc.derivatives.files import staging, write_json
from bids_mrfparc.derivatives.tables import GROUP_RECORD
from bids_mrfparc.formats.sidecars import read_json

from .cohort import Cohort, StoredResult
from .tables import STATS, Contribution, GroupTable

SUMMARIES: dict[str, Callable[[list[StoredResult]], Contribution]] = {
    "networks": summarise_networks,
    "combo": summarise_combo,
    "cvr": summarise_cvr,
}


def write_group(output_dir: Path, cohort: Cohort, methods_text: str) -> None:
    parts = [
        summarise(results)
        for analysis, summarise in SUMMARIES.items()
        if (results := cohort.of(analysis))
    ]
    stats = pd.DataFrame([row for part in parts for row in part.stats], columns=list(STATS))
    tables = {name: table for part in parts for name, table in part.tables.items()}
    tables["stats"] = GroupTable(
        stats, "Paired comparisons of the methods across participants.", STATS
    )
    sources = [
        f"bids::{result.record.path.relative_to(output_dir).as_posix()}"
        for result in cohort.results
    ]
    with staging(output_dir, "group") as stage:
        bundle = Bundle(stage, {"Sources": sources, "Variants": cohort.variants})
        for name, (rows, description, columns) in tables.items():
            if len(rows.columns):
                content = {column: rows[column].to_numpy() for column in rows}
                described = describe(
                    {column: text for column, text in columns.items() if column in rows}
                )
                bundle.table(
                    Path("group", f"group_{name}.tsv"),
                    content,
                    Description=description,
                    **described,
                )
        maps = write_maps(stage, cohort)
        files = sorted(path.relative_to(stage).as_posix() for path in stage.glob("*/**/*.*"))
        record = {
            "Variants": cohort.variants,
            "Maps": maps,
            "LeftOut": cohort.left_out,
            "Warnings": cohort.warnings,
            "MethodsText": methods_text,
            "Files": files,
        }
        write_json(stage / GROUP_RECORD, record)
        _replace(stage, output_dir, files)


def _replace(stage: Path, output_dir: Path, files: list[str]) -> None:
    record = output_dir / GROUP_RECORD
    old = read_json(record).get("Files", []) if record.exists() else []
    for name in {*old, "group.html"} - {*files}:
        if (output_dir / name).resolve().is_relative_to(output_dir.resolve()):
            (output_dir / name).unlink(missing_ok=True)
    for name in [*files, GROUP_RECORD]:
        (output_dir / name).parent.mkdir(parents=True, exist_ok=True)
        (stage / name).replace(output_dir / name)
