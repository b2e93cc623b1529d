import tracemalloc

import nibabel as nib
import numpy as np
import pytest

import bids_mrfparc
from bids_mrfparc import InputError, refine, refine_image
from bids_mrfparc.analyses.networks.methods.model import METHODS
from tests.arrays import problem
from tests.study import patient, save, scan


def test_only_the_designed_names_are_public():
    assert sorted(bids_mrfparc.__all__) == [
        "ImageRefinement",
        "InputError",
        "Refinement",
        "refine",
        "refine_image",
    ]


@pytest.mark.parametrize("method", METHODS)
def test_the_lesions_signal_is_never_read(method):
    p = problem(0)
    lesion = np.linalg.norm(p.coords - 5, axis=1) < 10
    options = {"method": method, "lesion": lesion, "coords": p.coords}
    before = refine(p.series, p.atlas, p.edges, **options)
    after = refine(
        np.where(lesion[:, None], 1e6 * p.series[::-1], p.series), p.atlas, p.edges, **options
    )
    np.testing.assert_array_equal(after.labels, before.labels)
    np.testing.assert_array_equal(after.references, before.references)
    np.testing.assert_array_equal(after.labels > 0, (p.atlas > 0) & ~lesion)


def test_references_are_plain_means_in_ascending_label_order():
    p = problem(1)
    result = refine(p.series + 5, p.atlas, p.edges)
    expected = [p.series[result.labels == k].mean(axis=0) + 5 for k in np.unique(p.atlas)[1:]]
    np.testing.assert_allclose(result.references, expected, atol=1e-4)
    assert result.probabilities is None
    assert result.converged


def test_flat_and_broken_nodes_get_zero():
    p = problem(0)
    nodes = np.flatnonzero(p.atlas)[:3]
    p.series[nodes[0]], p.series[nodes[1], 5], p.series[nodes[2], 0] = 0.1, np.nan, np.inf
    labels = refine(p.series, p.atlas, p.edges).labels
    assert np.flatnonzero((labels == 0) & (p.atlas > 0)).tolist() == nodes.tolist()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda p: {"series": p.series.T}, "labels has the shape"),
        (lambda p: {"labels": p.atlas + 0.5}, "whole numbers"),
        (lambda p: {"labels": 0 * p.atlas}, "No node"),
        (lambda p: {"edges": p.edges + 1}, "edges must hold whole numbers"),
        (lambda p: {"edges": np.vstack([p.edges, p.edges[:, ::-1]])}, "each pair once"),
        (lambda p: {"weights": -p.weights}, "negative"),
        (lambda p: {"lesion": [True]}, "lesion has the shape"),
        (lambda p: {"method": "best"}, "Choose from"),
        (lambda p: {"sweeps": 0}, "sweeps is 0"),
        (lambda p: {"beta": np.nan}, "beta is nan"),
    ],
)
def test_bad_arguments_are_named(change, words):
    p = problem(0)
    with pytest.raises(InputError, match=words):
        refine(**{"series": p.series, "labels": p.atlas, "edges": p.edges} | change(p))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_memory_does_not_grow_as_nodes_times_parcels(method):
    p = problem(0, shape=(40, 40, 20), n_times=20)
    parcels = (
        np.unique((p.coords - p.coords.min(axis=0)) // [12, 12, 6], axis=0, return_inverse=True)[
            1
        ].ravel()
        + 1
    )
    assert parcels.max() == 1000
    options = {"method": method, "coords": p.coords, "retention": 0.5}
    refine(p.series[:50], parcels[:50], [], **options | {"coords": p.coords[:50]})  # Compile first.
    tracemalloc.start()
    result = refine(p.series, parcels, p.edges, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.labels.all()
    assert peak < len(parcels) * 1000 * 4 / 3


def test_refine_image_takes_files_and_images_in_any_axis_order(tmp_path):
    grid, lesion = patient().template.grid, patient().lesion
    bold, mask = save(tmp_path / "bold.nii.gz", scan().bold), save(tmp_path / "mask.nii.gz", lesion)
    from_files = refine_image(str(bold), atlas="Yeo17", lesion=mask).labels_img
    labels = np.asanyarray(from_files.dataobj)
    np.testing.assert_allclose(from_files.affine, grid.affine)
    np.testing.assert_array_equal(labels > 0, (patient().template.atlas > 0) & ~lesion)

    turned = nib.load(bold).as_reoriented([[2, -1], [0, -1], [1, 1]])
    from_images = refine_image(turned, lesion=nib.load(mask)).labels_img
    np.testing.assert_allclose(from_images.affine, turned.affine)
    np.testing.assert_array_equal(nib.as_closest_canonical(from_images).dataobj, labels)


def test_refine_image_refuses_a_mask_that_is_named_as_native(tmp_path):
    bold = save(tmp_path / "bold.nii.gz", scan().bold)
    with pytest.raises(InputError, match="no transform between them"):
        refine_image(
            bold, lesion=save(tmp_path / "sub-01_space-T1w_label-L_mask.nii.gz", patient().lesion)
        )
