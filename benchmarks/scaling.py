"""How time and memory grow with the volumes of a run, and with the participants of a dataset."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from timing import command, one_run, verdict

from bids_mrfparc.simulate.patient import template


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


def one_of_many(bids, out):
    flags = "--participant-label", "01", "--dry-run"
    return command("bids-mrfparc", bids, out, "participant", *flags, repeats=2)[0]


with TemporaryDirectory() as folder:
    costs = []
    for n_volumes in (1500, 150):
        bids, out = Path(folder, f"bids{n_volumes}"), Path(folder, f"out{n_volumes}")
        one_run(bids, voxel_mm=3, n_volumes=n_volumes)
        costs.append(command("bids-mrfparc", bids, out, "participant", "--no-report", repeats=2))
    (long_time, long_gb), (short_time, short_gb) = costs
    series_gb = np.count_nonzero(template(3).atlas) * 1350 * 4e-9
    print(f"{short_time:.1f} s for 150 volumes, {long_time:.1f} s for 1,500")
    verdict("1,500 volumes over 150, time", long_time / short_time, high=12)
    print(
        f"memory grew by {long_gb - short_gb:.2f} GB, and the cortex's series by {series_gb:.2f} GB"
    )

    times = []
    for first, last in ((1, 2), (2, 20)):
        clone(bids, first, last)
        cohort = Path(folder, f"cohort{last}")
        times.append(command("bids-mrfparc", bids, cohort, "participant", "--no-report")[0])
    print(f"participant level: {times[0]:.0f} s for 2, {times[1]:.0f} s for 20")
    verdict("20 participants over 2, time", times[1] / times[0], high=12)

    among_few = one_of_many(bids, out)
    clone(bids, 20, 1000)
    verdict("one participant among 1,000 over 20", one_of_many(bids, out) / among_few, high=2)

    costs = []
    for first, last in ((1, 30), (30, 300)):
        clone(out, first, last)
        costs.append(command("bids-mrfparc", bids, out, "group"))
    print(f"group level: {costs[0][0]:.0f} s for 30, {costs[1][0]:.0f} s for 300")
    verdict("300 participants over 30, time", costs[1][0] / costs[0][0], high=12)
    verdict("300 participants, GB", costs[1][1], high=1)
