"""The methods text, made from the records of what ran."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.files import write_text
from bids_mrfparc.derivatives.folder import LOGS
from bids_mrfparc.derivatives.preproc import products_behind
from bids_mrfparc.derivatives.records import Record, finished_records
from bids_mrfparc.derivatives.staging import adding
from bids_mrfparc.errors import InputError

_MANY = 200
_PACKAGE = Path(__file__).parents[1]
# In the wheel it is inside the package; in a checkout, beside it.
BOILERPLATE = next(
    path for path in (_PACKAGE / "boilerplate", _PACKAGE.parent / "boilerplate") if path.is_dir()
)


def methods_text(records: Iterable[Record], with_tests: bool = False) -> str:
    """Markdown with Pandoc citations. Each set of settings and versions has its own paragraphs."""
    records, alike = list(records), defaultdict(list)
    for record in records:
        key = record["Settings"], record.content.get("Atlas", {}).get("Name"), record["Versions"]
        alike[record.analysis.name, json.dumps(key, sort_keys=True)].append(record.content)
    folders = [BOILERPLATE, *{record.analysis.templates for record in records}]
    environment = Environment(
        loader=FileSystemLoader(folders), undefined=StrictUndefined, autoescape=False
    )
    kinds = Counter(analysis for analysis, _ in alike)
    parts = [
        environment.get_template(f"{analysis}.md").render(
            records=contents, first=contents[0], several=kinds[analysis] > 1
        )
        for (analysis, _), contents in alike.items()
    ]
    parts.insert(
        0, environment.get_template("preproc.md").render(products=products_behind(records))
    )
    if with_tests:
        parts.append(environment.get_template("group.md").render())
    blocks = (" ".join(block.split()) for part in parts for block in part.split("\n---\n"))
    return "\n\n".join(re.sub(r" ([.,;])(?= |$)", r"\1", block) for block in blocks if block) + "\n"


def write_citation(output_dir: Path, make_text: Callable[[], str]) -> None:
    """logs/CITATION.md, and the references that it cites."""
    entries = re.split(r"\n(?=@)", (BOILERPLATE / "references.bib").read_text(encoding="utf-8"))
    with adding(output_dir, LOGS) as stage:
        text = make_text()  # The job that writes last must be the one that looked last.
        cited = [e for e in entries if f"@{e.partition('{')[2].partition(',')[0]}" in text]
        write_text(stage / "logs" / "CITATION.md", text)
        write_text(stage / "logs" / "CITATION.bib", "\n".join(cited))


def folder_text(output_dir: Path, own: list[str], analyses: Sequence[Analysis]) -> str:
    """The text for every finished result in the folder, whichever job made it.

    In a large cohort each job would read all the others' records, so there it covers only the
    job's `own` participants. The group level writes it for all.
    """
    labels, records = sorted(folder.name[4:] for folder in output_dir.glob("sub-*/")), []
    for label in labels if len(labels) <= _MANY else own:
        with suppress(InputError):
            records += finished_records(output_dir, label, analyses)
    return methods_text(records)
