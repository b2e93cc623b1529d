"""Files that belong together are made in a hidden folder, and then moved into place."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bids_mrfparc.locks import confirm_turns, turn

from .files import write_json

_BEGUN = ".begun"


@contextmanager
def staging(root: Path, name: str) -> Iterator[Path]:
    """A hidden folder in `root`. One job at a time has that of `name`, and the others wait."""
    with turn(root, name) as stage:
        stage.mkdir()
        yield stage


@contextmanager
def adding(root: Path, name: str) -> Iterator[Path]:
    """A staging folder whose files all move into `root` at the end."""
    with staging(root, name) as stage:
        yield stage
        move_in(stage, root)


def staged_files(stage: Path) -> list[Path]:
    """The files in a staging folder, relative to it."""
    return sorted(path.relative_to(stage) for path in stage.rglob("*") if path.is_file())


def move_in(
    stage: Path,
    root: Path,
    pages: Iterable[Path] = (),
    old: Iterable[Path] = (),
    begun: Mapping[Path, Mapping[str, Any]] | None = None,
) -> None:
    """Move all of `stage` into `root`, in place of `pages` and the files `old`.

    `begun` has, for each staged record, what it is to say while its files are being moved. That
    must list the old and the new files, for the job that comes after a kill. Paths are relative.

    Wherever this stops, old and new files never stand side by side, no page shows results that
    are gone, and no image is without its sidecar. A full disk stops it before the first change.
    """
    records = dict(begun or {})
    files = [path for path in staged_files(stage) if path not in records]
    for path, content in records.items():
        write_json(stage / _BEGUN / path, content)
    for folder in {path.parent for path in [*files, *records]}:
        (root / folder).mkdir(parents=True, exist_ok=True)
    confirm_turns()

    pages, old = _inside(pages), _inside(old)
    _remove(root, pages)
    for path in records:
        (stage / _BEGUN / path).replace(root / path)
    _remove(root, old)
    needed = {folder for path in [*files, *records] for folder in path.parents}
    for folder in sorted({f for path in old for f in path.parents} - needed, reverse=True):
        with suppress(OSError):  # Other results may be in it.
            (root / folder).rmdir()
    for path in [*sorted(files, key=_order), *records]:
        (stage / path).replace(root / path)


def _remove(root: Path, paths: list[Path]) -> None:
    for path in sorted(paths, key=_order, reverse=True):
        (root / path).unlink(missing_ok=True)


def _order(path: Path) -> tuple[int, Path]:
    """What a user or another program would open comes last, after all that it needs."""
    if path.suffix == ".html" and not path.stem.endswith("_summary"):
        return 4, path
    if path.suffix == ".gz" and "_desc-preproc_" in path.name:
        return 3, path
    return {".json": 0, ".tsv": 1, ".png": 1}.get(path.suffix, 2), path


def _inside(paths: Iterable[Path]) -> list[Path]:
    """A damaged record must not have us remove files elsewhere."""
    return [path for path in paths if not path.is_absolute() and ".." not in path.parts]
