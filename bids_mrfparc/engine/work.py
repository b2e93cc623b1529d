"""The work folder, which keeps finished steps for a later run."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bids_mrfparc.locks import turn

from .step import is_reusable

TOP = "mrfparc"


@contextmanager
def work_folder(given: Path | None, names: list[str]) -> Iterator[Path]:
    """The folder for the graphs `names`: a temporary one, unless one is `given`."""
    if given is None:
        with TemporaryDirectory(prefix="work-", ignore_cleanup_errors=True) as temporary:
            yield Path(temporary)
        return
    with ExitStack() as stack:
        # A participant's graphs share one turn, so that the next clears it after any of them.
        # They are taken in one order, so that no two jobs wait for each other.
        for owner in sorted({name.partition("_")[0] for name in names}):
            stack.enter_context(turn(given / TOP, owner))
        for name in names:
            for step in list((given / TOP / name).glob("*/")):
                # A crash of the machine can empty files, and a cluster's purge removes old ones.
                if not is_reusable(step) or any(not p.stat().st_size for p in step.glob("*.pklz")):
                    forget_step(step)
        yield given


def forget_step(folder: Path) -> None:
    """Remove a stored step. Nipype's mark goes first, or half a step would pass for finished."""
    for mark in folder.glob("_0x*.json"):
        mark.unlink()
    shutil.rmtree(folder, ignore_errors=True)
