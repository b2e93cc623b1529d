"""The steps of the group level: each analysis's summary, the files, and the report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.bundle import Bundle, describe
from bids_mrfparc.derivatives.files import write_json
from bids_mrfparc.derivatives.pages import GROUP, pages_of
from bids_mrfparc.derivatives.records import unchanged
from bids_mrfparc.derivatives.staging import move_in, staged_files, staging
from bids_mrfparc.derivatives.tables import GROUP_RECORD
from bids_mrfparc.engine.graph import Graph
from bids_mrfparc.formats.sidecars import read_json
from bids_mrfparc.reports.methods_text import methods_text, write_citation
from bids_mrfparc.settings import Settings

from .cohort import Cohort
from .tables import STATS, Contribution, GroupTable

WRITE = "write"


def group_graph(cohort: Cohort, settings: Settings, analyses: Sequence[Analysis]) -> Graph:
    """Every step reads the output folder, so none is reused from the work folder."""
    graph, output_dir = Graph("group"), settings.output_dir
    present = tuple(analysis for analysis in analyses if cohort.of(analysis.name))
    parts = [
        graph.add_writer(f"summarise_{a.name}", a.summarise, results=cohort.of(a.name))
        for a in present
    ]
    written = graph.add_writer(
        WRITE, write_group, output_dir=output_dir, cohort=cohort, analyses=present, parts=parts
    )
    if settings.running.report:
        graph.add_writer(
            "report", write_report, output_dir=output_dir, analyses=present, after=written
        )
    return graph


def write_group(
    output_dir: Path, cohort: Cohort, analyses: Sequence[Analysis], parts: list[Contribution]
) -> None:
    stats = pd.DataFrame([row for part in parts for row in part.stats], columns=list(STATS))
    tables = {name: table for part in parts for name, table in part.tables.items()}
    tables["stats"] = GroupTable(
        stats, "Paired comparisons of the methods across participants.", STATS
    )
    records = [result.record for result in cohort.results]
    text = methods_text(records, with_tests=len(stats) > 0)
    sources = [record.uri(record.path) for record in records]
    with staging(output_dir, GROUP) as stage:
        bundle = Bundle(stage, {"Sources": sources, "Variants": cohort.variants})
        for name, table in tables.items():
            if len(table.rows.columns):
                _write_table(bundle, name, table)
        maps = []
        with unchanged(records):
            for analysis in analyses:
                results, variants = cohort.of(analysis.name), cohort.variants[analysis.name]
                maps += analysis.write_group_maps(stage, results, variants)
        record = {
            "Variants": cohort.variants,
            "Maps": maps,
            "LeftOut": cohort.left_out,
            "Warnings": cohort.warnings,
            "MethodsText": text,
            "Files": [path.as_posix() for path in staged_files(stage)],
        }
        _publish(stage, output_dir, record)
    write_citation(output_dir, lambda: text)


def write_report(output_dir: Path, analyses: Sequence[Analysis], after: None) -> None:
    from bids_mrfparc.reports.group import group_report  # Matplotlib takes a while to import.

    group_report(output_dir, analyses)


def _write_table(bundle: Bundle, name: str, table: GroupTable) -> None:
    rows = table.rows
    bundle.table(
        Path("group", f"group_{name}.tsv"),
        {column: rows[column].to_numpy() for column in rows},
        Description=table.description,
        **describe({column: text for column, text in table.columns.items() if column in rows}),
    )


def _publish(stage: Path, output_dir: Path, record: dict[str, Any]) -> None:
    path = Path(GROUP_RECORD)
    write_json(stage / path, record | {"Complete": True})
    old = read_json(output_dir / path).get("Files", []) if (output_dir / path).exists() else []
    both = list(dict.fromkeys(old + record["Files"]))
    begun = {path: record | {"Complete": False, "Files": both}}
    move_in(stage, output_dir, pages_of(output_dir, GROUP), map(Path, both), begun)
