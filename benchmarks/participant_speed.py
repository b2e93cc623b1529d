"""A whole run on a 1 GB image, against nilearn's masker and against inflating the file."""

from pathlib import Path
from tempfile import TemporaryDirectory

from isal import igzip
from timing import best_of, command, one_run, verdict

MASKER = """
import sys, pandas
from nilearn.maskers import NiftiMasker
bold, mask, table = sys.argv[1:]
masker = NiftiMasker(mask, smoothing_fwhm=6, detrend=True, standardize="zscore_sample",
                     t_r=2, high_pass=0.01, low_pass=0.1)
masker.fit_transform(bold, confounds=pandas.read_csv(table, sep="\\t").fillna(0))
"""


def inflate(path):
    buffer = bytearray(2**22)
    with igzip.open(path) as stream:
        while stream.readinto(buffer):
            pass


with TemporaryDirectory() as folder:
    root = Path(folder, "bids")
    bold = one_run(root, voxel_mm=2, n_volumes=300, like_fmriprep=True)
    line = "bids-mrfparc", root, Path(folder, "out"), "participant", "--no-report"
    ours, memory = command(*line, "--analyses", "networks", "--lag-correction", "never", repeats=2)
    print("every analysis: {:.1f} s and {:.2f} GB".format(*command(*line)))
    inflation = best_of(3, lambda: inflate(bold))
    mask, table = next(root.rglob("*brain_mask.nii.gz")), next(root.rglob("*timeseries.tsv"))
    nilearn, its_memory = command("python", "-c", MASKER, bold, mask, table)
    print(
        f"{bold.stat().st_size / 1e9:.2f} GB on disk: ours {ours:.1f} s, "
        f"inflation {inflation:.1f} s"
    )
    print(f"nilearn {nilearn:.1f} s and {its_memory:.1f} GB")
    verdict("time over nilearn's", ours / nilearn, high=0.25)
    verdict("time over inflation's", ours / inflation, high=2.5)
    verdict("largest process, GB", memory, high=1)
