"""Turns a graph into a Nipype workflow, in which every node has the same interface."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces import base
from nipype.pipeline.engine import Node, Workflow

from bids_mrfparc.derivatives.files import atomic
from bids_mrfparc.derivatives.folder import LOGS
from bids_mrfparc.derivatives.staging import adding

from .graph import Call, Graph
from .step import RESULT, run_step


class _Inputs(base.DynamicTraitedSpec, base.BaseInterfaceInputSpec):
    fingerprint = base.Str(desc="digest of the installation, the arguments and their files")


class _Outputs(base.TraitedSpec):
    result = base.File(exists=True, desc="the step's status and value")


class _Interface(base.SimpleInterface):
    input_spec = _Inputs
    output_spec = _Outputs

    def __init__(self, call: Call, installation: str) -> None:
        super().__init__()
        self.call = call
        self.inputs.fingerprint = installation + call.fingerprint
        # Through these, Nipype orders the steps and sees when an earlier value has changed.
        for i in range(len(call.upstream)):
            self.inputs.add_trait(f"upstream{i}", base.File())
            setattr(self.inputs, f"upstream{i}", base.Undefined)

    def _run_interface(self, runtime: Any) -> Any:
        run_step(self.call, Path(runtime.cwd))
        self._results["result"] = str(Path(runtime.cwd, RESULT))
        return runtime


def to_workflow(graph: Graph, installation: str = "") -> Workflow:
    """Stored values are reused only under the same `installation` digest."""
    workflow, nodes = Workflow(graph.name), {}
    for name, call in graph.calls.items():
        interface = _Interface(call, installation)
        nodes[name] = Node(interface, name, overwrite=call.writes or None, mem_gb=call.mem_gb)
        workflow.add_nodes([nodes[name]])
        for i, step in enumerate(call.upstream):
            workflow.connect(nodes[step.name], "result", nodes[name], f"upstream{i}")
    return workflow


def write_graph(graph: Graph, folder: Path) -> Path:
    """Save the graph for Graphviz, and draw it if Graphviz is installed."""
    kind = "svg" if shutil.which("dot") else "dot"
    with TemporaryDirectory() as scratch, adding(folder.parent, LOGS) as stage:
        path = str(Path(scratch, "graph.dot"))
        to_workflow(graph).write_graph(path, graph2use="colored", format=kind)
        for made in Path(scratch).iterdir():
            with atomic(stage / folder.name / f"{graph.name}_{made.name}") as stream:
                stream.write(made.read_bytes())
    return folder / f"{graph.name}_graph.{kind}"
