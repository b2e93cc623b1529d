"""The parts of a page, and their rendering as one HTML file that needs no other."""

import base64
import io
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib import style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bids_mrfparc import __version__
from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.files import atomic, write_text
from bids_mrfparc.wording import counted

log = logging.getLogger(__name__)

_TEMPLATES = Path(__file__).with_name("templates")
_STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # Users' names stay text, dollar signs and all.
    "figure.dpi": 110,
    "axes.titley": 1,  # A fixed place spares a pass of layout.
}


@dataclass
class Picture:
    """One or more panels under a caption, or the reason that they could not be drawn."""

    name: str
    caption: str
    panels: list[bytes] = field(default_factory=list)
    error: str | None = None
    wide: bool = False  # takes the page's whole width


@dataclass
class Section:
    """What one analysis adds to a page. `template` renders `context`."""

    title: str
    template: str
    context: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)


def draw(
    name: str, caption: str, make: Callable[[], Figure | Iterable[Figure]], wide: bool = False
) -> Picture:
    """Call `make`. If it fails, the page says so in the picture's place."""
    picture = Picture(name, caption, wide=wide)
    try:
        with style.context(["default", _STYLE]):
            made = make()
            figures = [made] if isinstance(made, Figure) else made
            picture.panels = [_encode(figure) for figure in figures]
    except Exception as error:
        picture.error = f"{type(error).__name__}: {error}"
    return picture


def render(template: str, analyses: Sequence[Analysis] = (), **context: Any) -> str:
    """One of the reports' templates, which may include those of `analyses`."""
    environment = Environment(
        loader=FileSystemLoader([_TEMPLATES, *(analysis.templates for analysis in analyses)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "base64": lambda data: base64.b64encode(data).decode(),
        "number": _number,
    }
    return environment.get_template(template).render(
        version=__version__, counted=counted, **context
    )


def write_page(
    path: Path,
    title: str,
    sections: list[Section],
    methods: list[str],
    analyses: Sequence[Analysis],
    template: str = "page.html",
    **context: Any,
) -> Path:
    """Render the sections, with the templates of `analyses`, and the paragraphs of `methods`."""
    for picture in (value for section in sections for value in section.context.values()):
        if isinstance(picture, Picture) and picture.error:
            log.warning("The figure %r could not be drawn (%s).", picture.name, picture.error)
    page = render(template, analyses, title=title, sections=sections, methods=methods, **context)
    write_text(path, page)
    return path


def save_pictures(folder: Path, prefix: str, sections: list[Section]) -> None:
    """Keep the panels as files too, for talks and papers."""
    wanted = {}
    for number, section in enumerate(sections, 1):
        for picture in (value for value in section.context.values() if isinstance(value, Picture)):
            for i, panel in enumerate(picture.panels, 1):
                name = f"{prefix}_section-{number}_desc-{picture.name}{i}_figure.png"
                wanted[folder / name] = panel
    for path, panel in wanted.items():
        with atomic(path) as stream:
            stream.write(panel)


def variant_title(title: str, variant: int, n_variants: int) -> str:
    """A group section's title, which names its variant if there are several."""
    return f"{title}, variant {variant}" if n_variants > 1 else title


def paragraphs(markdown: str) -> list[str]:
    """The methods text as plain paragraphs, with [@yeo2011] as (Yeo 2011)."""
    text = re.sub(
        r"\[@([a-z]+)(\d{4})\]",
        lambda match: f"({match[1].replace('vane', 'van e').title()} {match[2]})",
        markdown,
    )
    return text.replace("`", "").strip().split("\n\n")


def _encode(figure: Figure) -> bytes:
    """`savefig` would draw a figure that has a layout engine twice."""
    canvas, stream = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(stream, "png", compress_level=2)
    return stream.getvalue()


def _number(value: float | None, spec: str = ".2f") -> str:
    return "n/a" if value is None or np.isnan(value) else format(value, spec)
