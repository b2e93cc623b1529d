"""Hands graphs to the engine, and shows how they get on."""

from collections.abc import Sequence
from functools import partial

from bids_mrfparc.engine.execute import Outcome, execute
from bids_mrfparc.engine.graph import Graph
from bids_mrfparc.engine.workflow import write_graph
from bids_mrfparc.settings import Settings

from .progress import Display


def run_graphs(
    graphs: Sequence[Graph], settings: Settings, display: Display, endings: Sequence[str]
) -> list[Outcome]:
    """One outcome for each graph, or none in a dry run. A graph that finishes logs its ending."""
    logs = settings.output_dir / "logs"
    if settings.running.write_graph:
        for graph in graphs:
            display.say(f"Workflow graph: {write_graph(graph, logs)}")
    if settings.running.dry_run or not graphs:
        return []
    by_label = {graph.label: text for graph, text in zip(graphs, endings, strict=True)}
    outcomes = execute(graphs, settings.running, logs, partial(_listen, display, by_label))
    for graph in graphs:
        display.finish(graph.label)
    return outcomes


def _listen(
    display: Display, endings: dict[str, str], outcome: Outcome, step: str, status: str
) -> None:
    who = outcome.graph.label
    display.advance(who, len(outcome.done), len(outcome.graph.calls), step)
    if status == "start" and display.verbose:
        display.say(f"{who}: running {step}")
    display.notes(who, [*outcome.notes, *outcome.failures])
    if outcome.finished:
        display.finish(who)
        display.say(f"{who}: {endings[who]}")
