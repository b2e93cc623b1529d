"""A whole run on a 1 GB image, against inflating the file and against nilearn's masker.

Fetched templates and fMRIPrep's anatomy are stand-ins of the real files' size and form.
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from isal import igzip
from stand_ins import add_anatomy, fill_templateflow
from timing import best_of, command, one_run, run, verdict

MASKER = """
import sys, pandas
from nilearn.maskers import NiftiMasker
bold, mask, table = sys.argv[1:]
masker = NiftiMasker(mask, smoothing_fwhm=6, detrend=True, standardize="zscore_sample",
                     t_r=2, high_pass=0.01, low_pass=0.1)
masker.fit_transform(bold, confounds=pandas.read_csv(table, sep="\\t").fillna(0))
"""
NETWORKS = "--analyses", "networks", "--lag-correction", "never", "--no-report"
BUNDLED, OTHER = "MNI152NLin6Asym", "MNI152NLin2009cAsym"
ROUNDS = 3


def inflate(path):
    with igzip.open(path) as stream:
        while stream.read(2**22):
            pass


def in_other_space(root, copy):
    """The same files under the name of fMRIPrep's default template, which needs the warp."""
    shutil.copytree(root, copy, copy_function=os.link)
    for path in list(copy.rglob(f"*{BUNDLED}*")):
        path.rename(path.with_name(path.name.replace(BUNDLED, OTHER)))
    return copy


def uncompressed(root, bold, copy):
    """The same files with the run already inflated, which shows what all the rest costs."""
    shutil.copytree(root, copy, copy_function=os.link)
    packed = copy / bold.relative_to(root)
    with igzip.open(packed) as source, packed.with_suffix("").open("wb") as target:
        shutil.copyfileobj(source, target)
    packed.unlink()
    return copy


def participant(root, templates, flags, watch=False):
    with TemporaryDirectory() as out:
        line = [Path(sys.executable).with_name("bids-mrfparc"), root, out, "participant", *flags]
        return run(line, watch, os.environ | {"TEMPLATEFLOW_HOME": str(templates)})


with TemporaryDirectory() as name:
    folder = Path(name)
    root, empty, fetched = folder / "bids", folder / "empty", folder / "fetched"
    bold = one_run(root, voxel_mm=2, n_volumes=300, like_fmriprep=True)
    fill_templateflow(fetched)
    other, whole = (in_other_space(root, folder / copy) for copy in ("other", "whole"))
    (anat := whole / "derivatives" / "preproc" / "sub-01" / "anat").mkdir()
    add_anatomy(anat, "01", OTHER)
    plain = uncompressed(root, bold, folder / "plain")
    os.sync()
    cases = {
        "networks": (root, empty, NETWORKS),
        "networks, not compressed": (plain, empty, NETWORKS),
        "networks, fetched": (root, fetched, NETWORKS),
        "networks, fetched and warped": (other, fetched, NETWORKS),
        "default": (root, fetched, ()),
        "default, warped and with a T1w": (whole, fetched, ()),
    }
    memory = {title: participant(*case, watch=True)[1] for title, case in cases.items()}
    # The cases take turns, so that a change in the machine's load falls on them all.
    times = {title: [] for title in ["inflation", *cases]}
    for _ in range(ROUNDS):
        times["inflation"].append(best_of(1, lambda: inflate(bold)))
        for title, case in cases.items():
            times[title].append(participant(*case)[0])
    best = {title: min(seconds) for title, seconds in times.items()}
    ratio = {title: seconds / best["inflation"] for title, seconds in best.items()}

    print(f"{bold.stat().st_size / 1e9:.2f} GB on disk, inflated in {best['inflation']:.1f} s")
    for title in cases:
        print(f"{title}: {best[title]:.1f} s, {ratio[title]:.2f} times, {memory[title]:.2f} GB")
    verdict("time over inflation's", ratio["networks"], high=1.4)
    verdict("all processes, GB", memory["networks"], high=0.5)
    for title in ("networks, fetched", "networks, fetched and warped"):
        verdict(f"{title}, over unfetched", best[title] / best["networks"], high=1.1)
    verdict("the default command, GB", max(memory.values()), high=1.5)

    mask, table = next(root.rglob("*brain_mask.nii.gz")), next(root.rglob("*timeseries.tsv"))
    seconds, gb = command("python", "-c", MASKER, bold, mask, table)
    print(f"nilearn's masker alone: {seconds:.1f} s and {gb:.1f} GB")
