"""Wires one participant's plan into a graph of steps."""

from collections.abc import Sequence
from pathlib import Path

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.engine.graph import BASE_GB, Graph
from bids_mrfparc.settings import Running, Settings
from bids_mrfparc.spaces.atlas import Atlas
from bids_mrfparc.spaces.transforms import WARP_GB

from .output import write_results
from .participant import Plan
from .wiring import Wiring

WRITE = "write"
_REPORT_GB = 0.8


def participant_graph(
    plan: Plan, settings: Settings, atlas: Atlas, analyses: Sequence[Analysis], n_at_once: int
) -> Graph:
    """Every job's steps, then one step that writes their results, then the report.

    `n_at_once` participants share the machine, this one among them.
    """
    graph = Graph(f"sub-{plan.participant}")
    jobs = plan.in_order(analyses)
    whole_brain = [run for _, job in jobs for run in job.whole_brain_runs]
    wiring = Wiring(graph, settings, atlas, whole_brain)
    written = graph.add_writer(
        WRITE,
        write_results,
        BASE_GB + WARP_GB if any(job.anatomy.native for _, job in jobs) else BASE_GB,
        plan=plan,
        results=[analysis.wire(job, wiring) for analysis, job in jobs],
        analyses=tuple(analyses),
        output_dir=settings.output_dir,
    )
    if settings.running.report:
        n_processes = _report_processes(settings.running, n_at_once)
        graph.add_writer(
            "report",
            write_report,
            n_processes * _REPORT_GB,
            output_dir=settings.output_dir,
            participant=plan.participant,
            analyses=tuple(analyses),
            n_processes=n_processes,
            after=written,
        )
    return graph


def write_report(
    output_dir: Path, participant: str, analyses: Sequence[Analysis], n_processes: int, after: None
) -> None:
    # Matplotlib takes a while to import.
    from bids_mrfparc.reports.participant import participant_report

    participant_report(output_dir, participant, analyses, n_processes)


def _report_processes(running: Running, n_at_once: int) -> int:
    """The report comes last, when a participant's other processors are idle."""
    if running.slurm is not None or running.mem_gb is None:
        return 1
    room = min(running.nprocs, int(running.mem_gb / _REPORT_GB)) // n_at_once
    return 2 if room >= 2 else 1
