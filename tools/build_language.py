"""Build the language priors in bids_mrfparc/data/language.

    python tools/build_language.py FOLDER

FOLDER holds Kong17_2mm.nii.gz, Kong17.tsv, SENSAAS_2mm.nii.gz and SENSAAS_description.csv.
The README beside the results says where they come from.
"""

import argparse
import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage

OUTPUT = Path(__file__).parents[1] / "bids_mrfparc" / "data" / "language"
VOXEL_MM = 2
# The sentence areas of SENSAAS. Left out: the auditory cortex and the angular gyrus, which answer
# to any sound or belong to the default network, and the insula, where the two lobes touch.
FRONTAL = ["F3t", "F3O1", "f2_2"]
TEMPORAL = ["STS1", "STS2", "STS3", "STS4", "T2_3", "T2_4", "SMG7"]
# Broca's and Wernicke's areas, of which Kong's network holds only parts.
CORE = ["F3t", "STS3", "STS4"]
# A patient's cortex can lie this far from the group's.
REACH_MM, MARGIN_MM = 10, 2


def read(path):
    """The labels in RAS order. The grid must be its own mirror image."""
    image = nib.as_closest_canonical(nib.squeeze_image(nib.load(path)))
    ends = apply_affine(image.affine, [[0, 0, 0], [image.shape[0] - 1, 0, 0]])
    assert ends[:, 0].sum() == 0 and image.header.get_zooms() == (VOXEL_MM,) * 3
    return np.rint(image.get_fdata()).astype(int), image.affine


def with_mirror_image(mask):
    return mask | mask[::-1]


def spread(labels, reach_mm):
    """Each empty voxel within reach takes the nearest label."""
    distance, nearest = ndimage.distance_transform_edt(labels == 0, VOXEL_MM, return_indices=True)
    return np.where(distance <= reach_mm, labels[tuple(nearest)], 0)


def save(labels, affine, name):
    image = nib.Nifti1Image(labels.astype(np.uint8), affine)
    image.set_sform(affine, "mni")
    image.set_qform(affine, "mni")
    image.header.set_xyzt_units("mm")
    path = OUTPUT / f"tpl-MNI152NLin6Asym_atlas-language_seg-{name}_dseg.nii.gz"
    path.write_bytes(gzip.compress(image.to_bytes(), mtime=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    kong, affine = read(folder / "Kong17_2mm.nii.gz")
    sensaas, _ = read(folder / "SENSAAS_2mm.nii.gz")
    numbers = pd.read_csv(folder / "Kong17.tsv", sep="\t").set_index("name")["index"]
    areas = pd.read_csv(folder / "SENSAAS_description.csv")
    x, y, z = np.moveaxis(apply_affine(affine, np.moveaxis(np.indices(kong.shape), 0, -1)), -1, 0)

    def sentence_areas(names):
        return with_mirror_image(
            np.isin(sensaas, areas["Index"][areas["Abbreviation"].isin(names)])
        )

    # Kong's auditory network reaches back into Wernicke's area, and down into the sulcus.
    hearing = with_mirror_image(kong == numbers["Auditory"]) & (y > -38) & (z > 0)
    language = with_mirror_image(kong == numbers["Language"]) | (sentence_areas(CORE) & ~hearing)
    networks = spread(np.where(language, numbers["Language"], kong), REACH_MM)
    networks[with_mirror_image(networks == numbers["Language"])] = numbers["Language"]

    lateral = language & (np.abs(x) >= 42)
    frontal = sentence_areas(FRONTAL) | (lateral & (y >= 8) & (z >= -4) & (z <= 36))
    temporal = sentence_areas(TEMPORAL) | (lateral & (y <= -10) & (z >= -20) & (z <= 36))
    # Tissue beside the Sylvian fissure would share its signal with the other lobe.
    apart = ndimage.distance_transform_edt(~frontal, VOXEL_MM) > 16
    regions = np.zeros_like(kong)
    for number, mask in enumerate([frontal, temporal & apart & ~hearing], 1):
        regions[ndimage.distance_transform_edt(~mask, VOXEL_MM) <= MARGIN_MM] = number

    OUTPUT.mkdir(exist_ok=True)
    save(networks, affine, "networks")
    save(regions, affine, "regions")
    masks = {"language": language, "frontal": regions == 1, "temporal": regions == 2}
    for name, mask in masks.items():
        print(f"{name}: {mask.sum() * VOXEL_MM**3 / 2000:.0f} ml in each hemisphere")


if __name__ == "__main__":
    main()
