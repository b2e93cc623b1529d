"""What the lag map and its correction add to a default run, on a real run with a late territory."""

from pathlib import Path
from tempfile import TemporaryDirectory

from cpu_cost import participant_cost
from late_runs import RealRun, Territory
from timing import verdict

# The rest of what a default run does with one resting run.
WITHOUT = "--analyses", "networks", "language", "--lag-correction", "never"

with TemporaryDirectory() as folder:
    run, out = RealRun("decnef-1", Path(folder, "bids")), Path(folder)
    run.write_late(Territory((-48, -20, 30), 45, 5))
    default, without = (
        min(participant_cost(run.root, out / f"{len(flags)}-{i}", *flags)[0] for i in range(2))
        for flags in ((), WITHOUT)
    )
    print(f"{default:.1f} CPU s by default, and {without:.1f} without lag")
    verdict("time added", default / without - 1, high=0.3)
