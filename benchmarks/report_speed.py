"""The time of the demo, and the time and size of a participant's report."""

from pathlib import Path
from tempfile import TemporaryDirectory

from timing import command, verdict

with TemporaryDirectory() as folder:
    out = Path(folder, "demo")
    verdict("demo, s", command("bids-mrfparc-demo", out)[0], high=180)
    flags = "--reports-only", "--participant-label", "01"
    verdict("report, s", command("bids-mrfparc", out, out, "participant", *flags, repeats=2)[0], high=15)
    verdict("report, MB", (out / "sub-01.html").stat().st_size / 1e6, high=10)
