"""All combo maps of a 2 mm run, against nilearn's FirstLevelModel for the task maps alone."""

from pathlib import Path
from tempfile import TemporaryDirectory

from timing import command, one_run, verdict

FIRST_LEVEL = """
import sys, pandas
from nilearn.glm.first_level import FirstLevelModel
bold, mask, table, events, out = sys.argv[1:]
motion = pandas.read_csv(table, sep="\\t").filter(regex="^(trans|rot)_")
model = FirstLevelModel(2, hrf_model="spm", high_pass=1 / 128, smoothing_fwhm=6, mask_img=mask)
model.fit(bold, events, motion)
model.compute_contrast("finger", output_type="p_value").to_filename(out)
"""

with TemporaryDirectory() as folder:
    root = Path(folder, "bids")
    bold = one_run(
        root, voxel_mm=2, n_volumes=300, task="motor", like_fmriprep=True, task_percent=1.5
    )
    flags = "--analyses", "combo", "--no-report"
    ours, memory = command(
        "bids-mrfparc", root, Path(folder, "out"), "participant", *flags, repeats=2
    )
    inputs = [
        next(root.rglob(pattern))
        for pattern in ("*brain_mask.nii.gz", "*timeseries.tsv", "*events.tsv")
    ]
    nilearn, its_memory = command(
        "python", "-c", FIRST_LEVEL, bold, *inputs, Path(folder, "p.nii.gz")
    )
    print(f"ours {ours:.1f} s; nilearn {nilearn:.1f} s and {its_memory:.1f} GB")
    verdict("time over nilearn's", ours / nilearn, high=0.5)
    verdict("largest process, GB", memory, high=1)
