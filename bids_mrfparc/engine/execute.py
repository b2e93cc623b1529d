"""Runs participants' workflows, and tells how each one ends."""

import gc
import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from bids_mrfparc.derivatives.files import atomic
from bids_mrfparc.locks import lock
from bids_mrfparc.methods.compiled import load_runtime
from bids_mrfparc.notes import Note
from bids_mrfparc.session.workflow import REPORT, WRITE
from bids_mrfparc.settings import Running

from .plugin import LocalPlugin
from .slurm import SlurmPlugin
from .step import FAILURE, read_notes

_CONFIG = {"poll_sleep_duration": 0, "create_report": False, "remove_unnecessary_outputs": False}


@dataclass
class Outcome:
    """How far one participant has got."""

    participant: str
    n_steps: int
    n_done: int = 0
    notes: list[Note] = field(default_factory=list)
    failure: str | None = None


# Gets the outcome so far, the step's name, and "start", "end" or "exception".
Listener = Callable[[Outcome, str, str], None]


def execute(workflows: dict[str, Workflow], options: Running, listener: Listener) -> list[Outcome]:
    """Run the participants' workflows side by side. One that fails does not stop the others."""
    outcomes = {
        wf.name: Outcome(label, len(wf.list_node_names())) for label, wf in workflows.items()
    }

    def on_status(node: Node, status: str) -> None:
        outcome = outcomes[node.fullname.split(".")[1]]
        if outcome.failure:
            return
        if status == "end":
            outcome.n_done += 1
            if node.name in (WRITE, REPORT):
                outcome.notes = read_notes(node)
        elif status == "exception":
            outcome.failure = _failure(node)
        listener(outcome, node.name, status)

    _quiet_nipype(options.verbose)
    top = Workflow("mrfparc")
    top.add_nodes(list(workflows.values()))
    top.config["execution"] = dict(_CONFIG)
    with _work_folder(options.work_dir, sorted(outcomes)) as folder:
        top.base_dir = str(folder)
        gc.freeze()  # Nipype collects garbage at every poll. This spares it the imported modules.
        try:
            top.run(_plugin(options, on_status))
        except RuntimeError:
            if not any(outcome.failure for outcome in outcomes.values()):
                raise
        finally:
            gc.unfreeze()
    return list(outcomes.values())


def _plugin(options: Running, on_status: Callable[[Node, str], None]) -> Any:
    if options.slurm is not None:
        return SlurmPlugin(plugin_args=options.slurm | {"status_callback": on_status})
    load_runtime()
    arguments = {
        "n_procs": options.nprocs,
        "raise_insufficient": False,
        "status_callback": on_status,
    }
    return LocalPlugin(arguments | ({"memory_gb": options.mem_gb} if options.mem_gb else {}))


def write_graph(workflow: Workflow, folder: Path) -> Path:
    """Save the graph for Graphviz, and draw it if Graphviz is installed."""
    with TemporaryDirectory() as scratch:
        kind = "svg" if shutil.which("dot") else "dot"
        workflow.write_graph(str(Path(scratch, "graph.dot")), graph2use="colored", format=kind)
        for made in Path(scratch).iterdir():
            with atomic(folder / f"{workflow.name}_{made.name}") as stream:
                stream.write(made.read_bytes())
    return folder / f"{workflow.name}_graph.{kind}"


@contextmanager
def _work_folder(given: Path | None, names: list[str]) -> Iterator[Path]:
    with ExitStack() as stack:
        if given is None:
            yield Path(
                stack.enter_context(
                    TemporaryDirectory(prefix="mrfparc-", ignore_cleanup_errors=True)
                )
            )
            return
        for name in names:  # Two jobs on one participant take turns.
            (given / "mrfparc" / name).mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock(given / "mrfparc" / name / ".lock"))
        yield given


def _failure(node: Node) -> str:
    path = Path(node.output_dir(), FAILURE)
    if path.exists() and (text := path.read_text(errors="replace")):
        return text
    cause = getattr(node, "failure", "").strip().rpartition("\n")[2].strip() or "it left no reason"
    return (
        f"the step {node.name} did not finish: {cause}.\n"
        "Check the job's memory and the free space of the work folder, and run the same command again."
    )


def _quiet_nipype(verbose: int) -> None:
    for name in ("nipype", "nipype.workflow", "nipype.interface", "nipype.utils"):
        logging.getLogger(name).setLevel(logging.INFO if verbose > 1 else logging.CRITICAL)
