"""Kills the command at seeded moments, and checks that nothing is lost.

Each round starts from an empty folder or from results with other settings, kills the command a
few times in a row, and then lets it finish. After each kill, every visible file must be whole and
the files of a result must come from one run. At the end, the folder must equal a clean run's, and
nothing may be left in the work and temporary folders.

Jobs are forked from this process, which spares them the imports. Hard links fail in all of them,
and flock fails or does nothing in a third of the rounds. Compile the kernels first, by any run:
else the clean run is slow, and many timed kills come after the job's end.

--full-disks N also runs each scenario N times on a small tmpfs that fills, which needs root.
"""

import argparse
import importlib
import os
import random
import shutil
import sys
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.append(str(Path(__file__).parents[1]))
os.environ.update(dict.fromkeys(("NIPYPE_NO_ET", "NO_ET", "OMP_NUM_THREADS"), "1"))
os.environ.update(OPENBLAS_NUM_THREADS="1", ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS="1")

import numpy as np

from bids_mrfparc import refine
from bids_mrfparc.spaces.grid import Volume
from tests import raw_phantom
from tests.arrays import problem
from tests.killing import (
    FLOCKS,
    WAYS,
    Job,
    Kill,
    break_flock,
    differences,
    faults,
    is_begun,
    small_disk,
    snapshot,
)
from tests.study import SPACE, Study

PLACES = {"time": 3, "work": 2, "staged": 2, "final": 3}  # how often each is drawn
IMPORTED = ("cli.participant", "cli.finished", "group.workflow", "preproc.workflow")
IMPORTED += ("reports.participant", "reports.group")
RAW = "--min-time 0 --denoise none --bandpass 0 0 --fd-thresh 0 --methods atlas --no-report"
LEAN = "--analyses networks --lag-correction never"


@dataclass
class Scenario:
    """`flags` are killed. They replace what `earlier` made, on top of what `first` made."""

    name: str
    share: float  # of all kills
    in_a_row: int
    flags: str
    earlier: str | None = None
    first: str | None = None
    dataset: str = "derived"
    without_work: float = 0.4  # the share of rounds with no -w
    reach: float = 1  # how far into a clean run a kill may fall; resumed runs are shorter


SCENARIOS = [
    Scenario(
        "results",
        0.45,
        6,
        "participant --participant-label 01 --no-report --methods atlas mrf --smoothing 8",
        "participant --participant-label 01 --no-report --methods atlas liu softmrf",
    ),
    Scenario(
        "report",
        0.15,
        6,
        f"participant --participant-label 01 {LEAN} --methods mrf --beta -2",
        f"participant --participant-label 01 {LEAN} --methods atlas mrf",
    ),
    Scenario(
        "pages",
        0.1,
        4,
        "participant --participant-label 01 --reports-only",
        first="participant --participant-label 01 --no-report --methods atlas mrf",
    ),
    Scenario(
        "group",
        0.15,
        6,
        "group --analyses networks",
        "group --participant-label 01",
        "participant --no-report --methods atlas mrf",
    ),
    Scenario(
        "raw", 0.15, 15, f"participant {LEAN} {RAW}", dataset="raw", without_work=0, reach=0.4
    ),
]


class Bench:
    def __init__(self, root, scenario, rng):
        self.scenario, self.rng, self.root = scenario, rng, root
        self.out, self.work, self.tmp = root / "out", root / "work", root / "tmp"
        self.starts, self.versions, self.counts = [], [], Counter()

    def job(self, flags, *more, **options):
        bids = self.root / self.scenario.dataset / "bids"
        return Job([bids, self.out, *flags.split(), "--nprocs", 2, *more], self.tmp, **options)

    def reset(self, start=None):
        for folder in (self.out, self.work, self.tmp):
            shutil.rmtree(folder, ignore_errors=True)
        if start and start.exists():
            shutil.copytree(start, self.out)

    def keep(self):
        self.starts.append(self.root / f"{self.scenario.name}-{len(self.starts)}")
        if self.out.exists():
            shutil.copytree(self.out, self.starts[-1])
            self.versions.append(snapshot(self.out))

    def run_clean(self):
        self.reset()
        if self.scenario.first:
            self.job(self.scenario.first).ok()
        self.keep()
        if self.scenario.earlier:
            self.job(self.scenario.earlier).ok()
            self.keep()
        self.reset(self.starts[0])
        self.extent = self.job(self.scenario.flags).ok().extent
        self.clean = snapshot(self.out)
        self.versions.append(self.clean)

    def draw_kill(self):
        (place,) = self.rng.choices(list(PLACES), list(PLACES.values()))
        at = self.rng.random() * self.extent[place] * self.scenario.reach
        return Kill(self.rng.choice(WAYS), place, at if place == "time" else int(at) + 1)

    def one_round(self, count):
        """Returns the faults. A job that ends before its kill is due counts as no kill."""
        self.reset(self.rng.choice([*self.starts, self.starts[-1]]))
        before, problems = snapshot(self.out), []
        more = [] if self.rng.random() < self.scenario.without_work else ["-w", self.work]
        prepare = None
        if self.rng.random() < 1 / 3:
            prepare = partial(break_flock, self.rng.choice(FLOCKS), self.tmp, expiry_s=1)
        for kill in [self.draw_kill() for _ in range(count)]:
            job = self.job(self.scenario.flags, *more, kill=kill, prepare=prepare).wait()
            found = faults(self.out, self.versions, before)
            if "Traceback" in job.log or (job.code and not job.killed):
                found.append(job.log)
            problems += [f"{kill}: {text}" for text in found]
            if not job.killed:
                break
            self.counts.update(["kills", kill.way, kill.place])
            self.counts["no flock"] += prepare is not None
            self.counts["half moved"] += any(map(is_begun, self.out.glob("[!.]*/**/*.json")))
        else:
            job = self.job(self.scenario.flags, *more, prepare=prepare).wait()
            if job.code:
                problems.append(job.log)
        return problems + self.compare()

    def fill_disk(self, number):
        """Returns the faults. The output, work and temporary folders take turns to be full."""
        self.reset()
        disk = (self.out, self.work, self.tmp)[number % 3]
        more = ["-w", self.work] if disk == self.work or self.scenario.dataset == "raw" else []
        with small_disk(disk) as leave:
            if self.starts[-1].exists():
                shutil.copytree(self.starts[-1], self.out, dirs_exist_ok=True)
            before = snapshot(self.out)
            leave(free := int(10 ** self.rng.uniform(4, 7)))
            job = self.job(self.scenario.flags, *more).wait()
            problems = faults(self.out, self.versions, before)
            if job.code:
                self.counts["full disks"] += 1
                if "is full" not in job.log or str(disk) not in job.log or "Traceback" in job.log:
                    problems.append(job.log)
                leave(2**28)
                self.job(self.scenario.flags, *more).wait()
            return [f"{free} bytes in {disk.name}: {text}" for text in problems + self.compare()]

    def compare(self):
        self.counts["compared"] += 1
        left = [*self.tmp.iterdir(), *self.work.rglob(".tmp-*")]
        unlike = differences(snapshot(self.out), self.clean)
        return [*(f"left behind: {path}" for path in left), *(f"unlike: {name}" for name in unlike)]

    def report(self, problems):
        for text in problems:
            print(f"{self.scenario.name}: {text}", flush=True)
        self.counts["faults"] += len(problems)


def make_datasets(root):
    """Two patients at 10 mm as fMRIPrep leaves them, and one raw head at 5 and 6 mm."""
    study = Study(root / "derived")
    for seed, label in enumerate(("01", "02")):
        study.add_run(f"sub-{label}_task-rest", seed=seed, voxel_mm=10.0)
        study.add_lesion(f"sub-{label}_space-{SPACE}_label-L_mask")

    folder, place = Study(root / "raw").root / "sub-01", raw_phantom.rigid([4, -2, 6], [3, 0, 0])
    head = raw_phantom.head("T1w")
    lesion = raw_phantom.ball(head.grid, [40, -30, 44], 14)
    t1w = raw_phantom.scan(Volume(np.where(lesion, 150, head.data), head.grid), place)
    raw_phantom.save(folder / "anat" / "sub-01_T1w.nii.gz", t1w.data, t1w.grid.affine)
    mask = raw_phantom.ball(t1w.grid, place[:3] @ [40, -30, 44, 1], 14)
    raw_phantom.save(folder / "anat" / "sub-01_label-lesion_roi.nii.gz", mask, t1w.grid.affine)
    epi = raw_phantom.scan(raw_phantom.head("EPI"), place, mm=6)
    noise = np.random.default_rng(0).normal(0, 5, (*epi.data.shape, 24))
    series = (epi.data[..., None] + noise).astype(np.float32)
    path = folder / "func" / "sub-01_task-rest_bold.nii.gz"
    raw_phantom.save(path, series, epi.grid.affine, RepetitionTime=2)


def warm_up():
    for module in IMPORTED:
        importlib.import_module(f"bids_mrfparc.{module}")
    for module in ("nilearn.plotting", "sklearn.cluster", "ants"):
        importlib.import_module(module)
    small = problem(0)
    for method in ("mrf", "softmrf"):
        refine(small.series, small.atlas, small.edges, method=method, coords=small.coords)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--full-disks", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=[scenario.name for scenario in SCENARIOS])
    args, total = parser.parse_args(), Counter()
    with TemporaryDirectory() as name:
        os.environ["TEMPLATEFLOW_HOME"] = str(Path(name, "templateflow"))
        warm_up()
        make_datasets(Path(name))
        for scenario in SCENARIOS:
            if args.only and scenario.name not in args.only:
                continue
            start, wanted = sum(os.times()[:4]), round(args.kills * scenario.share)
            bench = Bench(Path(name), scenario, random.Random(f"{args.seed} {scenario.name}"))
            bench.run_clean()
            while (missing := wanted - bench.counts["kills"]) > 0:
                bench.report(bench.one_round(min(missing, scenario.in_a_row)))
            for number in range(args.full_disks):
                bench.report(bench.fill_disk(number))
            bench.counts["CPU s"] = round(sum(os.times()[:4]) - start)
            print(scenario.name, dict(sorted(bench.counts.items())), flush=True)
            total += bench.counts
    print("all", dict(sorted(total.items())))
    print(f"{total['kills']} kills, {total['full disks']} full disks, {total['faults']} faults")
    return int(total["faults"] > 0)


if __name__ == "__main__":
    sys.exit(main())
