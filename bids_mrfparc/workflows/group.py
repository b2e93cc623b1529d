"""The group level: tables, statistics and maps."""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..dataset.names import join_entities
from ..dataset.sidecars import read_json
from ..derivatives.bundle import Bundle
from ..derivatives.files import staging, write_json
from ..derivatives.networks import CONCORDANCE, MEASURES, describe
from ..derivatives.tables import GROUP_RECORD, paired_values
from ..methods.statistics import Paired, fdr, outliers, paired
from ..settings import METHODS
from .cohort import Cohort, Result
from .group_maps import write_maps

_STATS = {
    "measure": "cohesion, retention, fragmentation or concordance.",
    "unit": "A network's index, or a task condition.",
    "method": "The method that is compared.",
    "baseline": "The method that it is compared with.",
    "n": "Participants with both values. One with several results counts once, with their mean.",
    "mean_difference": "Mean of method less baseline.",
    "ci_low": "Lower end of its 95% confidence interval.",
    "ci_high": "Upper end of its 95% confidence interval.",
    "t": "Paired t statistic.",
    "p": "Two-sided paired t-test.",
    "p_fdr": "p after Benjamini-Hochberg correction over the units of this measure and pair of methods.",
    "p_wilcoxon": "Two-sided Wilcoxon signed-rank test.",
    "variant": "Results are pooled only within one atlas and one set of settings. Variants lists them.",
}
_SCREENED = ("mean_fd", "censored", "coverage", "cohesion", "retention")


def write_group(output_dir: Path, cohort: Cohort, methods_text: str) -> None:
    networks = _stack(cohort, "networks")
    concordance = _stack(cohort, "concordance")
    sources = [f"bids::{result.record.path.relative_to(output_dir).as_posix()}" for result in cohort.results]
    stats = pd.DataFrame(_statistics(networks, concordance), columns=list(_STATS))
    tables = {
        "networks": (networks, "Every result's networks, for each method.", MEASURES),
        "stats": (stats, "Paired comparisons of the methods across participants.", _STATS),
        "concordance": (concordance, "Every result's task concordance, for each method.", CONCORDANCE),
        "participants": (_overview(cohort), "One row of quality measures for each result.", {}),
    }
    with staging(output_dir, "group") as stage:
        bundle = Bundle(stage, {"Sources": sources, "Variants": cohort.variants})
        for name, (table, description, columns) in tables.items():
            if len(table.columns):
                content = {column: table[column].to_numpy() for column in table}
                bundle.table(Path("group", f"group_{name}.tsv"), content, Description=description, **describe(columns))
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


def _identity(result: Result) -> dict[str, Any]:
    source = result.record.names.source
    return {
        "participant_id": f"sub-{source['sub']}",
        "session": source.get("ses", ""),
        "task": source["task"],
        "run": source.get("run", ""),
    }


def _stack(cohort: Cohort, table: str) -> pd.DataFrame:
    """One table of every result, with the columns that say whose each row is."""
    results = [result for result in cohort.results if len(getattr(result, table))]
    if not results:
        return pd.DataFrame()
    parts = [getattr(result, table) for result in results]
    rows = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    before = pd.DataFrame(map(_identity, results))
    after = pd.DataFrame({"variant": r.variant, "source": join_entities(r.record.names.source)} for r in results)
    frames = before.iloc[rows], pd.concat(parts), after.iloc[rows]
    return pd.concat([frame.reset_index(drop=True) for frame in frames], axis=1)


def _statistics(networks: pd.DataFrame, concordance: pd.DataFrame) -> Iterator[dict[str, Any]]:
    measures = [(networks, "index", name) for name in ("cohesion", "retention", "fragmentation")]
    measures += [(concordance, "condition", "concordance")] * bool(len(concordance))
    for table, unit, measure in measures:
        for variant, rows in table.groupby("variant"):
            for baseline, method in combinations([m for m in METHODS if m in set(rows["method"])], 2):
                ours, theirs = paired_values(rows, unit, measure, method, baseline)
                tests: list[Paired] = [paired(ours[name].to_numpy(), theirs[name].to_numpy()) for name in ours]
                for name, test, adjusted in zip(ours, tests, fdr(np.array([test.p for test in tests])), strict=True):
                    row = {"measure": measure, "unit": name, "method": method, "baseline": baseline}
                    yield row | test._asdict() | {"p_fdr": adjusted, "variant": variant}


def _overview(cohort: Cohort) -> pd.DataFrame:
    table = pd.DataFrame(map(_overview_row, cohort.results))
    table["outlier_in"] = ""
    for _, rows in table.groupby(["variant", "method"]):
        for column in _SCREENED:
            table.loc[rows.index[outliers(rows[column].to_numpy(float))], "outlier_in"] += f" {column}"
    return table


def _overview_row(result: Result) -> dict[str, Any]:
    record, runs = result.record, result.record["Runs"]
    rows = result.networks[result.networks["method"] == record.main_method]
    moved = [run["MeanFramewiseDisplacement"] for run in runs if run["MeanFramewiseDisplacement"] is not None]
    steady = sum(run["Volumes"] - run["DummyScans"] for run in runs)
    return _identity(result) | {
        "variant": result.variant,
        "method": record.main_method,
        "lesion_ml": record["LesionVolumeMl"],
        "seconds": sum(run["Seconds"] for run in runs),
        "mean_fd": np.mean(moved) if moved else np.nan,
        "censored": sum(run["CensoredVolumes"] for run in runs) / steady,
        **{name: rows[name].mean() for name in ("coverage", "cohesion", "retention")},
        "lost_networks": int((rows["n_voxels"] == 0).sum()),
        "warnings": len(record["Warnings"]),
    }
