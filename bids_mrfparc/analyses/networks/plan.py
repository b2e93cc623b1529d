"""Decides which runs give a set of networks."""

from collections.abc import Iterator
from dataclasses import dataclass

from bids_mrfparc.dataset.runs import Run, is_rest
from bids_mrfparc.derivatives.records import Names
from bids_mrfparc.session.jobs import Job, describe_run
from bids_mrfparc.session.participant import Planning
from bids_mrfparc.session.plan import Session, finest, source_entities
from bids_mrfparc.session.rest import resting_runs
from bids_mrfparc.spaces.domain import Domain


@dataclass(frozen=True)
class NetworksJob(Job):
    """The runs that give one set of networks."""

    session: Session
    runs: list[Run]
    domain: Domain

    @property
    def stands_in(self) -> bool:
        """Whether task runs stand in for rest."""
        return not is_rest(self.runs[0].bold)

    def describe(self) -> Iterator[str]:
        for run in self.runs:
            yield from describe_run("run", run)
        if not self.stands_in:
            for run, conditions in self.session.tasks:
                if any(condition.is_mapped for condition in conditions):
                    yield from describe_run("task run", run)
                else:
                    reason = "not rest, and no condition is motor or in --task-networks"
                    yield f"skipped:      {run.bold} ({reason})"
        yield from self.anatomy.describe()
        yield f"atlas transform: {self.session.atlas_mapping}"


def plan_networks(planning: Planning) -> list[NetworksJob]:
    jobs = []
    for rest in resting_runs(planning):
        reference, domain = finest(rest.runs)
        source = source_entities(rest.runs, planning.settings.selection.per_run)
        names = Names(source, planning.atlas.entities, reference.bold.pick("res", "den"))
        session = rest.session
        jobs.append(NetworksJob(names, session.anatomy, rest.notes, session, rest.runs, domain))
    return jobs
