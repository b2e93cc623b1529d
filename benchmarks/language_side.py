"""How often each source gives the right side, none or the wrong one.

Language of known strength is added to the real runs.

Needs MRFPARC_TEST_DATA. Usage: language_side.py [TRIALS_FOR_EACH_RUN]
"""

import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from prepared import real_data

from bids_mrfparc.analyses.language import Language
from bids_mrfparc.analyses.language.conditions import Contrast
from bids_mrfparc.analyses.language.laterality import (
    NEAR_LESION,
    NEAR_LESION_MM,
    Hindrance,
    laterality_rows,
)
from bids_mrfparc.analyses.language.options import LanguageOptions
from bids_mrfparc.analyses.language.priors import place_priors
from bids_mrfparc.analyses.language.rest import rest_source
from bids_mrfparc.analyses.language.sources import measure_quality
from bids_mrfparc.analyses.language.tasks import fit_contrasts, join_fits
from bids_mrfparc.dataset.index import find_datasets
from bids_mrfparc.formats.images import open_volume
from bids_mrfparc.methods.glm import Events, responses
from bids_mrfparc.session.denoise import clean_run, read_run
from bids_mrfparc.session.participant import plan_participant
from bids_mrfparc.settings import Denoising, LesionOptions, Settings
from bids_mrfparc.simulate.scans import slow_signals
from bids_mrfparc.spaces.atlas import open_atlas
from bids_mrfparc.spaces.domain import lesion_distance
from bids_mrfparc.spaces.grid import Volume
from bids_mrfparc.spaces.placement import place_atlas
from bids_mrfparc.spaces.template_warp import warp_nodes
from bids_mrfparc.spaces.tissue import tissue_classes

# In the right hemisphere: Broca's area, and the posterior and the middle superior temporal sulcus.
SITES = np.array([[50, 22, 12], [55, -42, 4], [56, -16, -8]])
# At this distance from a lesion, 63% of the response is left.
UNCOUPLED_MM = 10.0


@dataclass(frozen=True)
class Case:
    """The peaks are in percent of the signal: a task's plateau, or the deviation at rest."""

    dominant: float
    other: float
    harm: str = ""  # It strikes the dominant side.


CASES = {
    "strong, 1.2 to 0.4": Case(1.2, 0.4),
    "moderate, 0.6 to 0.2": Case(0.6, 0.2),
    "weak, 0.3 to 0.1": Case(0.3, 0.1),
    "slight, 1.0 to 0.7": Case(1.0, 0.7),
    "symmetric, 1.2": Case(1.2, 1.2),
    "symmetric, 0.6": Case(0.6, 0.6),
    "no language": Case(0, 0, "unrelated lobes"),
    "symmetric, one side twice as noisy": Case(1.0, 1.0, "noise"),
    "stroke": Case(1.2, 0.6, "lesion"),
    "stroke, mask not given": Case(1.2, 0.6, "hidden lesion"),
    "no frontal signal": Case(1.2, 0.6, "coverage"),
    "a quarter of the response, not known": Case(1.2, 0.6, "unreactive"),
}


def real_runs():
    """Each run with its priors, and its samples in the regions and at a tenth of the rest."""
    root, atlas = real_data() / "real", open_atlas("Yeo17")
    options = {"language": LanguageOptions()}
    settings = Settings(root, root, options=options, lesion=LesionOptions("ignore"))
    for participant in ("forrest", "decnef"):
        plan = plan_participant(find_datasets(root), participant, settings, atlas, [Language()])
        (job,) = plan.jobs["language"]
        grid, none = job.domain, np.zeros(job.domain.shape, bool)
        warp = warp_nodes(job.mapping.transform, grid) if job.mapping.transform else None
        labels = place_atlas(atlas, warp, grid)
        priors = place_priors(labels, warp, grid)
        wanted = np.arange(labels.size).reshape(grid.shape) % 10 == 0
        wanted.flat[priors.pairs.nodes] = True
        for run in job.rest:
            mask, keep = run.brain_mask.path, run.confounds.keep
            how = none, tissue_classes(grid), 6, grid, labels * wanted, none, False
            with TemporaryDirectory() as folder:
                samples = read_run(run.image, keep, mask, *how, Path(folder))
                samples = replace(samples, stored=samples.series)
            yield run, samples, priors, grid


@cache
def strokes():
    paths = sorted((real_data() / "lesions").glob("*.nii.gz"))
    return [Volume.read(open_volume(path)) for path in paths]


def stroke_in_language(rng, side, priors, grid):
    """The distance to a real stroke that takes some of the regions, mirrored onto `side`."""
    while True:
        mask = strokes()[rng.integers(len(strokes()))].on(grid) > 0
        if np.sign(grid.coordinates(np.flatnonzero(mask))[:, 0].mean()) != side:
            mask = mask[::-1]
        if mask.flat[priors.pairs.nodes].mean() > 0.02:
            return lesion_distance(mask, grid)


def block_task(rng, run):
    seconds = rng.choice([15.0, 20.0, 30.0])
    onsets = np.arange(rng.uniform(0, 2 * seconds), run.times[-1] - seconds, 2 * seconds)
    return Events(onsets, np.full(len(onsets), seconds), ("verbs",) * len(onsets))


def trial(rng, case, side, run, samples, priors, grid):
    """The table of sides. Rest and the task share the run's noise."""
    points, base = grid.coordinates(samples.nodes), samples.series.copy()
    dominant = np.sign(points[:, 0]) == side
    folded = np.column_stack([np.abs(points[:, 0]), points[:, 1:]])
    centres, width = SITES + rng.normal(0, 4, SITES.shape), rng.uniform(8, 12)
    shape = np.exp(-np.sum((folded[:, None] - centres) ** 2, axis=2) / (2 * width**2)).max(axis=1)
    percent = shape * np.where(dominant, case.dominant, case.other)
    frontal = priors.regions.flat[samples.nodes] == 1
    distance, has_signal = np.full(grid.shape, np.inf), samples.has_signal

    if case.harm == "unrelated lobes":
        base[frontal] = np.roll(base[frontal], rng.integers(20, base.shape[1] - 20), axis=1)
    elif case.harm == "noise":
        scale = np.sqrt(3) * base[dominant].std(axis=1, keepdims=True)
        base[dominant] += scale * rng.standard_normal(base[dominant].shape, np.float32)
    elif case.harm in ("lesion", "hidden lesion"):
        true_distance = stroke_in_language(rng, side, priors, grid)
        percent *= 1 - np.exp(-((true_distance.flat[samples.nodes] / UNCOUPLED_MM) ** 2))
        distance = true_distance if case.harm == "lesion" else distance
    elif case.harm == "coverage":
        has_signal = has_signal & ~(dominant & (np.linalg.norm(folded - centres[0], axis=1) < 20))
    elif case.harm == "unreactive":
        percent[dominant] /= 4

    def adding(signal):
        added = np.outer(percent * samples.mean.data.flat[samples.nodes] / 100, signal)
        return replace(samples, stored=base + added.astype(np.float32), has_signal=has_signal)

    resting = adding(slow_signals(rng, 1, len(run.times), run.tr)[0])
    quality = measure_quality(resting, run, priors, grid)
    joined = clean_run(resting, run, priors.cortex.astype(int), Denoising())
    rest = rest_source(joined, quality, priors, distance, grid, 0)

    events = block_task(rng, run)
    active, contrasts = adding(responses(events, run.times)[:, 0]), [Contrast("verbs", "task", ())]
    fits = fit_contrasts(active, replace(run, events=events), contrasts, priors, distance, grid)
    (task,) = join_fits(fits, priors, 0)
    near = Hindrance(NEAR_LESION, distance.flat[priors.pairs.nodes] <= NEAR_LESION_MM)
    return laterality_rows([rest, task.source], priors.pairs, [near])


def outcome(row, case, side):
    if row["side"] not in ("left", "right"):
        return row["side"]
    is_dominant = case.dominant > case.other and row["side"] == ("left" if side < 0 else "right")
    return "correct" if is_dominant else "wrong"


def main(n_trials):
    rows = []
    for number, data in enumerate(real_runs()):
        for place, (name, case) in enumerate(CASES.items()):
            for i in range(n_trials):
                rng, side = np.random.default_rng([17, number, place, i]), (-1, 1)[i % 2]
                for row in trial(rng, case, side, *data):
                    found = {"outcome": outcome(row, case, side), "toward": -side * row["index"]}
                    rows.append(row | found | {"case": name})
    table = pd.DataFrame(rows)
    whole = table[table["region"] == "all"]
    groups = whole.groupby(["case", "source"], sort=False)
    counts = groups["outcome"].value_counts().unstack(fill_value=0)
    counts["mean index"] = groups["toward"].mean().round(2)
    counts["right sign"] = groups["toward"].agg(lambda index: (index > 0).sum())
    counts["wrong in a region"] = (
        (table["outcome"].eq("wrong") & table["region"].ne("all"))
        .groupby([table["case"], table["source"]])
        .sum()
    )
    print(counts.loc[list(CASES)].to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 8)
