"""Runs graphs side by side, and tells how each one ends."""

import gc
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from bids_mrfparc.methods.compiled import load_runtime
from bids_mrfparc.notes import Note
from bids_mrfparc.settings import Running

from .crash import crash_message, write_crash_file
from .fingerprint import installation_digest
from .graph import Graph
from .plugin import LocalPlugin
from .slurm import SlurmPlugin
from .step import read_status
from .work import TOP, work_folder
from .workflow import to_workflow

_CONFIG = {"poll_sleep_duration": 0, "create_report": False, "remove_unnecessary_outputs": False}


@dataclass
class Outcome:
    """How far one graph has got."""

    graph: Graph
    done: set[str] = field(default_factory=set)  # the steps that gave their value
    notes: list[Note] = field(default_factory=list)
    failures: list[Note] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return len(self.done) == len(self.graph.calls)

    def fail(self, text: str) -> None:
        self.failures.append(Note(logging.ERROR, text))


# Gets the outcome so far, the step's name, and "start", "end" or "exception".
Listener = Callable[[Outcome, str, str], None]


def execute(
    graphs: Sequence[Graph], options: Running, logs: Path, listener: Listener
) -> list[Outcome]:
    """One outcome for each graph. One that fails stops no other. Crash files go to `logs`."""
    outcomes = {graph.name: Outcome(graph) for graph in graphs}

    def on_status(node: Node, status: str) -> None:
        outcome = outcomes[node.fullname.split(".")[1]]
        if status != "start" and (failure := _take_result(outcome, node, status)):
            _record_failure(outcome, node, *failure, logs, kept=options.work_dir is not None)
        listener(outcome, node.name, status)

    _quiet_nipype(options.verbose)
    installation = installation_digest() if options.work_dir else ""
    top = Workflow(TOP)
    top.add_nodes([to_workflow(graph, installation) for graph in graphs])
    top.config["execution"] = dict(_CONFIG)
    stopped_by = "no reason was given"
    with work_folder(options.work_dir, list(outcomes)) as folder:
        top.base_dir = str(folder)
        plugin = _plugin(options, on_status)
        gc.freeze()  # Nipype collects garbage at every poll. This spares it the imported modules.
        try:
            top.run(plugin)
        except RuntimeError as error:  # For a failed step, but also for a fault of the scheduler.
            stopped_by = str(error).strip().rpartition("\n")[2]
        finally:
            gc.unfreeze()
    for outcome in outcomes.values():
        if not outcome.finished and not outcome.failures:
            outcome.fail(f"the work stopped unfinished: {stopped_by}\nRun the same command again.")
            listener(outcome, "", "exception")
    return list(outcomes.values())


def _take_result(outcome: Outcome, node: Node, status: str) -> tuple[str, str] | None:
    """Note how a step ended. If it failed, returns the message and the traceback."""
    folder = Path(node.output_dir())
    if status == "exception":
        trace = getattr(node, "failure", "")
        return crash_message(folder, trace), trace
    result = read_status(folder)
    if result.refusal is None:
        outcome.done.add(node.name)
        if outcome.graph.calls[node.name].writes:
            outcome.notes = result.notes
    elif result.traceback:
        return result.refusal, result.traceback
    return None


def _record_failure(
    outcome: Outcome, node: Node, message: str, trace: str, logs: Path, kept: bool
) -> None:
    if any(failure.text == message for failure in outcome.failures):
        return
    outcome.fail(message)
    title, call = f"{outcome.graph.label}: the step {node.name}", outcome.graph.calls[node.name]
    with suppress(OSError):  # The failure may be a full disk.
        path = write_crash_file(logs, title, call, Path(node.output_dir()) if kept else None, trace)
        outcome.failures.append(Note(logging.INFO, f"crash file: {path}"))


def _plugin(options: Running, on_status: Callable[[Node, str], None]) -> Any:
    if options.slurm is not None:
        return SlurmPlugin(plugin_args=options.slurm | {"status_callback": on_status})
    load_runtime()
    arguments: dict[str, Any] = {
        "n_procs": options.nprocs,
        "raise_insufficient": False,
        "status_callback": on_status,
    }
    if options.mem_gb:
        arguments["memory_gb"] = options.mem_gb
    return LocalPlugin(arguments)


def _quiet_nipype(verbose: int) -> None:
    for name in ("nipype", "nipype.workflow", "nipype.interface", "nipype.utils"):
        logging.getLogger(name).setLevel(logging.INFO if verbose > 1 else logging.CRITICAL)
