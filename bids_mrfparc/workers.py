"""Worker processes, which must never outlive their job."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

# Forked workers share the parent's imports. Only Linux forks safely.
CAN_FORK = sys.platform == "linux"
CONTEXT: Any = multiprocessing.get_context("fork" if CAN_FORK else "spawn")


def follow_parent() -> None:
    """A worker calls this first. Left alone, it would write on and keep its killed job's turns."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()


@contextmanager
def worker_pool(n_workers: int) -> Iterator[ProcessPoolExecutor]:
    """Raises MemoryError if a worker is killed, since that is the usual cause."""
    pool = ProcessPoolExecutor(n_workers, CONTEXT, initializer=follow_parent)
    try:
        yield pool
    except BrokenProcessPool as error:
        raise MemoryError from error
    finally:
        pool.shutdown(cancel_futures=True)


def _die_with_parent() -> None:
    CONTEXT.parent_process().join()
    os._exit(1)
