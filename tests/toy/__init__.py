"""A whole analysis in one folder outside the package: each voxel's temporal standard deviation."""

from dataclasses import dataclass

import numpy as np

from bids_mrfparc.analysis import Analysis
from bids_mrfparc.derivatives.bundle import Bundle
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.derivatives.tables import group_table, read_frame
from bids_mrfparc.flags import number
from bids_mrfparc.group.cohort import stack
from bids_mrfparc.group.tables import Contribution, GroupTable
from bids_mrfparc.reports.page import Section
from bids_mrfparc.session.jobs import Job
from bids_mrfparc.session.plan import Session, finest, source_entities
from bids_mrfparc.session.provenance import bold_provenance


@dataclass(frozen=True)
class SpreadJob(Job):
    session: Session


@dataclass
class SpreadResult:
    job: SpreadJob
    spread: np.ndarray
    provenance: dict

    def write(self, root, kept):
        names, bundle = self.job.names, Bundle(root, self.provenance)
        bundle.map(
            names.path("statmap", desc="spread"), finest(self.job.session.runs)[1], self.spread
        )
        bundle.table(names.path("spread.tsv"), {"largest": [self.spread.max()]})
        record = {"Entities": names.stored, **self.provenance, "Warnings": []}
        return names.path("toy.json"), record | {"Files": bundle.files}


def measure_spread(samples, run, job, scale, provenance):
    domain = finest(job.session.runs)[1]
    spread = domain.scatter(samples.nodes, scale * samples.series.std(axis=1))
    return SpreadResult(job, spread, provenance)


class Spread(Analysis):
    name = "spread"
    record_suffix = "toy"
    ignored = ("*_toy.json", "*_spread.tsv")

    def add_options(self, add):
        add("--spread-scale", **number(1.0, 0, 100, "X", "multiplies the map"))

    def read_options(self, args):
        return args.spread_scale

    def plan(self, planning):
        return [
            SpreadJob(Names(source_entities(s.runs, False), {}, {}), s.anatomy, s.notes, s)
            for s in planning.sessions()
        ]

    def wire(self, job, wiring):
        settings, (run, domain) = wiring.settings, finest(job.session.runs)
        provenance = bold_provenance(
            [run], job.session, domain, wiring.atlas, settings, settings.denoising
        )
        return wiring.bold(job.session, domain).per_run(
            "spread",
            measure_spread,
            run,
            job=job,
            scale=settings.options[self.name],
            provenance=provenance,
        )

    def read_tables(self, record):
        return {"spread": read_frame(record.file("spread.tsv"))}

    def summarise(self, results):
        return Contribution({"spread": GroupTable(stack(results, "spread"), "Spread.", {})})

    def report(self, record):
        return Section("Spread", "spread.html", {"table": self.read_tables(record)["spread"]})

    def group_report(self, root, group_record):
        return [
            Section(
                "Spread", "spread.html", {"table": group_table(root, group_record, "spread", 1)}
            )
        ]
