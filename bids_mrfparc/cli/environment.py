"""Prepares the process, before the numerical libraries and Nipype are imported."""

import atexit
import gc
import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bids_mrfparc.scratch import job_scratch

# The container image has Matplotlib's list of fonts here.
_FONT_CACHE = Path(sys.prefix, "share", "bids-mrfparc")
_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


@contextmanager
def prepared(omp_nthreads: int) -> Iterator[None]:
    """No look-ups online, no cache under HOME, and no more threads than were asked for."""
    # Without these, collecting garbage among the imported modules adds a second to each run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    saved = dict(os.environ)
    # As an exception, SIGTERM stops the workers and removes the temporary folders on its way out.
    handler = signal.signal(signal.SIGTERM, _exit)
    hook, sys.unraisablehook = sys.unraisablehook, _signal_again
    try:
        with job_scratch() as folder:
            scratch = str(folder)
            os.environ.update(dict.fromkeys(("NIPYPE_NO_ET", "NO_ET"), "1"))
            os.environ.update(dict.fromkeys(_THREADS, str(omp_nthreads)))
            os.environ.update(NIPYPE_CONFIG_DIR=scratch, MPL_IGNORE_SYSTEM_FONTS="1")
            if os.path.expanduser("~") == "~":  # noqa: PTH111 (pathlib raises for an unknown user, as in pybids)
                os.environ["HOME"] = scratch
            if os.environ.setdefault("MPLCONFIGDIR", scratch) == scratch:
                for fonts in _FONT_CACHE.glob("fontlist*.json"):
                    shutil.copyfile(fonts, Path(scratch, fonts.name))
            if not os.access(Path(__file__).parents[1] / "methods", os.W_OK):
                os.environ.setdefault("NUMBA_CACHE_DIR", scratch)
            _import_nibabel_alone()
            yield
    finally:
        sys.unraisablehook = hook
        signal.signal(signal.SIGTERM, handler)
        os.environ.clear()
        os.environ.update(saved)


def _import_nibabel_alone() -> None:
    """NiBabel would import pydicom, and so Requests and Pillow, for a header that we never read."""
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            import nibabel  # noqa: F401
        finally:
            del sys.modules["pydicom"]


def _exit(number: int, _: object) -> None:
    raise SystemExit(128 + number)


def _signal_again(lost: Any) -> None:
    """Python drops a signal's exception if it arises in a finaliser, or while a worker forks."""
    number = {SystemExit: signal.SIGTERM, KeyboardInterrupt: signal.SIGINT}.get(lost.exc_type)
    if number:  # Not at once, since an exception in this function would be dropped too.
        main = threading.main_thread().ident
        threading.Timer(0.05, signal.pthread_kill, (main, number)).start()
    else:
        sys.__unraisablehook__(lost)
