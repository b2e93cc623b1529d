"""How time and memory grow with the volumes of a run, and with the participants of a dataset."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from timing import best_of, command, one_run, verdict

from bids_mrfparc.analyses.networks import Networks
from bids_mrfparc.dataset.index import find_datasets
from bids_mrfparc.session.participant import plan_participant
from bids_mrfparc.settings import Settings
from bids_mrfparc.simulate.patient import template
from bids_mrfparc.spaces.atlas import open_atlas


def clone(root, first, last):
    """Adds copies of sub-01.

    Only JSON files name their participant inside, so the others are links.
    """
    files = [path for path in root.rglob("sub-01_*") if path.is_file()]
    for label in (f"sub-c{number}" for number in range(first, last)):
        for path in files:
            (copy := root / str(path.relative_to(root)).replace("sub-01", label)).parent.mkdir(
                parents=True, exist_ok=True
            )
            if path.suffix == ".json":
                copy.write_text(
                    path.read_text()
                    .replace("sub-01", label)
                    .replace('"sub": "01"', f'"sub": "{label[4:]}"')
                )
            else:
                os.link(path, copy)


with TemporaryDirectory() as folder:
    costs = []
    for n_volumes in (1500, 150):
        bids, out = Path(folder, f"bids{n_volumes}"), Path(folder, f"out{n_volumes}")
        one_run(bids, voxel_mm=3, n_volumes=n_volumes)
        costs.append(command("bids-mrfparc", bids, out, "participant", "--no-report", repeats=2))
    (long_time, long_gb), (short_time, short_gb) = costs
    ribbon_gb = np.count_nonzero(template(3).atlas) * 1350 * 4e-9
    verdict("1,500 volumes over 150, time", long_time / short_time, high=12)
    print(
        f"memory grew by {long_gb - short_gb:.2f} GB, and the ribbon's series by {ribbon_gb:.2f} GB"
    )

    atlas, times = open_atlas("Yeo17"), []
    for first, last in ((1, 10), (10, 1000)):
        clone(bids, first, last)
        times.append(
            best_of(
                7,
                lambda: plan_participant(
                    find_datasets(bids), "01", Settings(bids, out), atlas, [Networks()]
                ),
            )
        )
    verdict("finding files among 1,000 over 10", times[1] / times[0], high=2)

    costs = []
    for first, last in ((1, 100), (100, 1000)):
        clone(out, first, last)
        costs.append(command("bids-mrfparc", bids, out, "group"))
    print(f"group level: {costs[0][0]:.0f} s for 100, {costs[1][0]:.0f} s for 1,000")
    verdict("1,000 participants over 100, time", costs[1][0] / costs[0][0], high=12)
    verdict("1,000 participants, GB", costs[1][1], high=1)
