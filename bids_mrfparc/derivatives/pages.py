"""Where the pages lie. They are made while no job can change the results that they show."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .staging import move_in, staging

GROUP = "group"


@contextmanager
def making_pages(output_dir: Path, name: str) -> Iterator[Path]:
    """A folder whose files then replace all pages of `name`, which is sub-<label> or `GROUP`."""
    with staging(output_dir, name) as stage:
        yield stage
        move_in(stage, output_dir, pages=pages_of(output_dir, name))


def pages_of(output_dir: Path, name: str) -> list[Path]:
    """The pages, summaries and figures that exist, relative to the output folder."""
    found = [
        *output_dir.glob(f"{name}.html"),
        *summary_files(output_dir, name.removeprefix("sub-")),
        *output_dir.glob(f"{name}/figures/*_figure.png"),
    ]
    return [path.relative_to(output_dir) for path in found]


def summary_files(output_dir: Path, participant: str) -> list[Path]:
    """The participant's one-page summaries that exist, of every session."""
    return [
        path
        for stem in (f"sub-{participant}", f"sub-{participant}_ses-*")
        for extension in ("html", "pdf")
        for path in output_dir.glob(f"{stem}_summary.{extension}")
    ]
