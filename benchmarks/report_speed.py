"""The time of the demo, and the time and size of a participant's report.

python benchmarks/report_speed.py [FOLDER_TO_KEEP]
"""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from timing import command, verdict

with TemporaryDirectory() as folder:
    out = Path(folder, "demo")
    verdict("demo, s", command("bids-mrfparc-demo", out)[0], high=180)
    if sys.argv[1:]:
        shutil.copytree(out, sys.argv[1])
    flags = "--reports-only", "--participant-label", "01"
    verdict(
        "report, s", command("bids-mrfparc", out, out, "participant", *flags, repeats=2)[0], high=8
    )
    verdict("report, MB", (out / "sub-01.html").stat().st_size / 1e6, high=10)
