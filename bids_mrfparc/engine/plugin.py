"""Nipype's MultiProc scheduler, with workers that can die or be stopped one at a time.

MultiProc's own pool waits for ever on a worker that the system has killed.
"""

import ctypes
import gc
from multiprocessing.connection import Connection, wait
from typing import Any

from nipype.pipeline.engine import Node
from nipype.pipeline.plugins.base import DistributedPluginBase
from nipype.pipeline.plugins.multiproc import MultiProcPlugin, run_node

from bids_mrfparc.workers import CONTEXT, follow_parent

_LIBC = ctypes.CDLL(None)
_IDLE_SECONDS = 0.25


def _serve(connection: Connection, inherited: list[Connection]) -> None:
    for end in inherited:  # While we hold these open, no worker would notice the parent's death.
        end.close()
    follow_parent()
    while True:
        try:
            node, taskid = connection.recv()
            try:
                failure = run_node(node, False, taskid)["traceback"]
            except Exception as error:  # Nipype could not even store it, as on a full disk.
                failure = [f"{error.__context__ or error}\n"]
            connection.send({"result": None, "traceback": failure, "taskid": taskid})
            _give_back_memory()
        except (EOFError, ConnectionError):
            return


def _give_back_memory() -> None:
    """glibc keeps what a step has freed, which would add up over the workers."""
    gc.collect()
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)


class _Worker:
    def __init__(self, others: list["_Worker"]) -> None:
        self.connection, theirs = CONTEXT.Pipe()
        inherited = [worker.connection for worker in [*others, self]]
        self.process = CONTEXT.Process(target=_serve, args=(theirs, inherited))
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


class TellsFailures(DistributedPluginBase):
    def _clean_queue(self, jobid: int, graph: Any, result: dict[str, Any] | None = None) -> Any:
        # The status callback gets only the node, so the reason travels on it.
        self.procs[jobid].failure = "".join(result["traceback"]) if result else ""
        return super()._clean_queue(jobid, graph, result)

    def _report_crash(self, node: Node, result: Any = None) -> str:
        """Failures are told through the status callback, so no crash file is written."""
        return ""


class LocalPlugin(TellsFailures, MultiProcPlugin):
    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        self._idle: list[_Worker] = []
        self._busy: dict[int, _Worker] = {}

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        try:
            super().run(graph, config, updatehash)
        finally:
            for worker in [*self._idle, *self._busy.values()]:
                worker.stop()

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        taken = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash, graph)
        # Nothing can change until a worker answers.
        if self._busy and self.proc_done.sum() == taken:
            # A new worker costs little, and an idle one holds memory beside a long step.
            busy = [worker.connection for worker in self._busy.values()]
            if not wait(busy, _IDLE_SECONDS):
                while self._idle:
                    self._idle.pop().stop()
            wait(busy)

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        self._taskid += 1
        while self._idle and not self._idle[-1].process.is_alive():
            self._idle.pop().stop()
        worker = self._idle.pop() if self._idle else _Worker(list(self._busy.values()))
        self._busy[self._taskid] = worker
        worker.connection.send((node, self._taskid))
        return self._taskid

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        worker = self._busy[taskid]
        if not worker.connection.poll():
            return None
        del self._busy[taskid]
        try:
            result = worker.connection.recv()
        except (EOFError, ConnectionError):
            worker.stop()
            cause = (
                f"its worker process was killed (exit code {worker.process.exitcode}), "
                "often for lack of memory"
            )
            return {"result": None, "traceback": [cause], "taskid": taskid}
        self._idle.append(worker)
        return result

    def _clear_task(self, taskid: int) -> None:
        """`_get_result` has already freed the worker."""
