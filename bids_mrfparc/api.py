"""The Python API."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .analyses.networks.methods.model import METHODS, Model, check_model
from .analyses.networks.methods.parcellate import parcellate
from .errors import InputError
from .formats.images import open_image, stream_volumes
from .formats.names import File
from .methods.fit import MAX_DENSE_NETWORKS, Problem
from .methods.graph import adjacency
from .methods.mass_effect import estimate_mass_effect
from .methods.signals import centre, lengths, mean_by_label, reference_signals
from .settings import LesionOptions
from .spaces.atlas import MAX_LABELS, open_atlas, resample_atlas
from .spaces.grid import Grid
from .spaces.template_warp import warp_nodes
from .spaces.templates import find_mapping

ImageLike: TypeAlias = str | os.PathLike[str] | SpatialImage


@dataclass(frozen=True, kw_only=True, eq=False)
class Refinement:
    """The result of `refine`."""

    labels: np.ndarray
    """(nodes,) in the atlas's numbering. 0 outside the atlas, in the lesion and without signal."""
    networks: np.ndarray
    """(networks,) the atlas's labels, ascending."""
    references: np.ndarray
    """(networks, time) mean series of each network. NaN for one that has no nodes."""
    probabilities: Any
    """(nodes, networks) for "softmrf", as a SciPy sparse array above 64 networks. Else None."""
    n_iterations: int
    converged: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class ImageRefinement(Refinement):
    """The result of `refine_image`. Its nodes are the atlas's voxels, in RAS order."""

    labels_img: nib.Nifti1Image


def refine(
    series: ArrayLike,
    labels: ArrayLike,
    edges: ArrayLike,
    *,
    method: str = "mrf",
    lesion: ArrayLike | None = None,
    coords: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    beta: float = Model.beta,
    sweeps: int = Model.sweeps,
    retention: float = Model.retention,
    liu_confidence: float = Model.liu_confidence,
) -> Refinement:
    """Refine an atlas to one person's signals.

    Args:
        series: (nodes, time), denoised. A node that is flat or not finite gets label 0.
        labels: (nodes,) whole numbers, with 0 outside the atlas.
        edges: (n, 2) pairs of neighbouring nodes, each pair once.
        method: "softmrf", "mrf" (Nandakumar 2018, Algorithm 1), "wang", "liu" or "atlas".
        lesion: (nodes,), True inside. These nodes get 0, and their signal is not read.
        coords: (nodes, 3) in RAS mm, with the midline at x = 0. "wang" needs them. With them,
            "softmrf" moves the atlas with the tissue that the lesion has pushed.
        weights: (n,) how much each edge counts. 1 by default.
        beta: The offset in the prior of "mrf". Lower is smoother.
        sweeps: The number of label fields in each vote of "mrf".
        retention: Stop when this share of the nodes keeps its label.
        liu_confidence: The ratio of the two best correlations above which "liu" trusts a node.

    Raises:
        InputError: If an argument has the wrong shape or values, or no node is left to label.
    """
    model = check_model(Model(beta, sweeps, retention, liu_confidence=liu_confidence))
    if method not in METHODS:
        raise InputError(f"method is {method!r}. Choose from {', '.join(METHODS)}.")
    series = _array("series", series, (None, None), finite=False)
    n_nodes, n_times = series.shape
    if n_times < 3:
        raise InputError(
            f"series has {n_times} time points. It must be (nodes, time), with 3 or more."
        )
    labels = _whole("labels", _array("labels", labels, (n_nodes,)), np.iinfo(np.int32).max)
    edges = np.empty((0, 2), int) if np.size(edges) == 0 else edges
    edges = _whole("edges", _array("edges", edges, (None, 2)), n_nodes - 1)
    weights = np.ones(len(edges)) if weights is None else _array("weights", weights, (len(edges),))
    if (weights < 0).any():
        raise InputError("weights must not be negative.")
    graph = adjacency(edges, weights, n_nodes)
    if graph.nnz < 2 * len(edges):
        raise InputError(
            "edges must hold each pair once, in one direction, and join no node to itself."
        )
    if coords is not None:
        coords = _array("coords", coords, (n_nodes, 3)).astype(float)
    elif method == "wang":
        raise InputError('method "wang" needs coords, to tell the hemispheres apart.')
    networks = np.unique(labels[labels > 0])
    if len(networks) > MAX_LABELS:
        raise InputError(f"labels holds {len(networks):,} networks. The limit is {MAX_LABELS:,}.")

    inside = (
        np.zeros(n_nodes, bool) if lesion is None else _array("lesion", lesion, (n_nodes,)) != 0
    )
    nodes = np.flatnonzero((labels > 0) & ~inside)
    centred, offset = centre(
        series if series.dtype in (np.float32, np.float64) else series.astype(float), nodes
    )
    with np.errstate(all="ignore"):
        length = lengths(centred)
    if not (has_signal := np.isfinite(length) & (length > 0)).all():
        nodes, centred, offset = nodes[has_signal], centred[has_signal], offset[has_signal]
    if len(nodes) == 0:
        raise InputError(
            "No node is in the atlas, outside the lesion and has a signal that varies."
        )

    start = np.searchsorted(networks, labels[nodes]).astype(np.int32)
    graph = graph if len(nodes) == n_nodes else graph[nodes][:, nodes]
    places = None if coords is None else coords[nodes]
    problem = Problem(centred, start, len(networks), graph, places)
    if coords is not None and inside.any() and method == "softmrf":
        in_atlas = np.searchsorted(networks, labels[labels > 0])
        effect = estimate_mass_effect(
            centred, start, coords[nodes], coords[inside], in_atlas, coords[labels > 0]
        )
        problem = replace(problem, displacement=effect.displacement(start, coords[nodes]))
    fit = parcellate(problem, method, model)
    result = np.zeros_like(labels)
    result[nodes] = networks[fit.labels]
    references = reference_signals(centred, fit.labels, len(networks))
    references += mean_by_label(offset, fit.labels, len(networks))[:, None]
    return Refinement(
        labels=result,
        networks=networks,
        references=references,
        probabilities=None
        if fit.probabilities is None
        else _for_every_node(fit.probabilities, nodes, n_nodes),
        n_iterations=fit.n_iterations,
        converged=fit.converged,
    )


def refine_image(
    bold: ImageLike,
    atlas: ImageLike = "Yeo17",
    lesion: ImageLike | None = None,
    *,
    method: str = "mrf",
    neighbors: int = Model.neighbors,
    beta: float = Model.beta,
    sweeps: int = Model.sweeps,
    retention: float = Model.retention,
    liu_confidence: float = Model.liu_confidence,
) -> ImageRefinement:
    """Refine an atlas to a denoised 4D image in MNI space. Nothing is smoothed or filtered here.

    Args:
        bold: A file or a nibabel image.
        atlas: "Yeo17", "Yeo7", "Yeo17Ribbon", a label file or a nibabel image.
        lesion: A mask in the same space, on any grid, that is nonzero inside the lesion.
        neighbors: 6, 18 or 26.

    The other arguments are those of `refine`.
    """
    check_model(Model(beta, sweeps, retention, neighbors, liu_confidence))
    with _as_file(bold) as path, _as_file(atlas) as atlas_path:
        image = open_image(path)
        grid = Grid.of(image.shape, image.affine)
        source = open_atlas(str(atlas_path))
        space = File.parse(path).get("space") or source.space or "MNI"
        transform = find_mapping(source.space or space, space, "atlas", source.path).transform
        warp = warp_nodes(transform, grid) if transform else None
        labels = resample_atlas(source.path, warp, grid)
        inside = np.zeros(grid.shape, bool) if lesion is None else _lesion_on(grid, space, lesion)
        # The lesion's voxels outside the atlas give its shape, from which the push is modelled.
        nodes = np.flatnonzero((labels > 0) | inside)
        voxels = np.unravel_index(nodes, grid.shape)
        series = np.empty((len(nodes), image.n_volumes), np.float32)
        for t, volume in enumerate(stream_volumes(image)):
            series[:, t] = grid.orient(volume)[voxels]
    edges, weights = grid.edges(nodes, neighbors)
    result = refine(
        series,
        labels[voxels],
        edges,
        method=method,
        lesion=inside[voxels],
        coords=grid.coordinates(nodes).round(2),
        weights=weights,
        beta=beta,
        sweeps=sweeps,
        retention=retention,
        liu_confidence=liu_confidence,
    )
    labels_img = grid.image(grid.scatter(nodes, result.labels.astype(np.int32)))
    in_atlas = np.flatnonzero(labels[voxels])
    result = replace(result, labels=result.labels[in_atlas])
    if result.probabilities is not None:
        result = replace(result, probabilities=result.probabilities[in_atlas])
    return ImageRefinement(**vars(result), labels_img=labels_img)


def _lesion_on(grid: Grid, space: str, lesion: ImageLike) -> np.ndarray:
    from .spaces.lesion import mask_lesion

    with _as_file(lesion) as path:
        mapping = find_mapping(File.parse(path).get("space") or space, space, "lesion mask", path)
        transforms = [mapping.transform] if mapping.transform else []
        return mask_lesion(open_image(path), transforms, grid, LesionOptions())


def _for_every_node(
    probabilities: csr_array, nodes: np.ndarray, n_nodes: int
) -> np.ndarray | csr_array:
    """Nodes that were not labelled get a row of zeros."""
    some = probabilities.tocoo()
    every = csr_array((some.data, (nodes[some.row], some.col)), (n_nodes, some.shape[1]))
    return every.toarray() if some.shape[1] <= MAX_DENSE_NETWORKS else every


@contextmanager
def _as_file(image: ImageLike) -> Iterator[Path]:
    """Images in memory go through a file, so that they meet the same checks and the same reader."""
    if isinstance(image, str | os.PathLike):
        yield Path(image)
    elif isinstance(image, SpatialImage) and image.affine is not None:
        data = np.asanyarray(image.dataobj)
        data = data.astype(np.uint8) if data.dtype == bool else data
        name = Path(image.get_filename() or "image").name.partition(".")[0]
        with TemporaryDirectory() as folder:
            nib.Nifti2Image(data, image.affine, dtype=data.dtype).to_filename(
                Path(folder, name + ".nii")
            )
            yield Path(folder, name + ".nii")
    else:
        raise InputError(
            f"Expected a path or a nibabel image with an affine, not {type(image).__name__}."
        )


def _array(
    name: str, value: ArrayLike, shape: tuple[int | None, ...], finite: bool = True
) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is ragged. It must be a rectangular array.") from None
    if array.ndim != len(shape) or any(
        want not in (None, n) for want, n in zip(shape, array.shape, strict=True)
    ):
        raise InputError(
            f"{name} has the shape {array.shape}. It must be {str(shape).replace('None', 'n')}."
        )
    if array.dtype.kind not in "biuf" or (finite and not np.isfinite(array).all()):
        raise InputError(f"{name} must hold {'finite real' if finite else 'real'} numbers.")
    return array


def _whole(name: str, array: np.ndarray, highest: int) -> np.ndarray:
    if array.size and (
        array.min() < 0 or array.max() > highest or (array.dtype.kind == "f" and (array % 1).any())
    ):
        raise InputError(f"{name} must hold whole numbers from 0 to {highest}.")
    return array if array.dtype.kind in "iu" else array.astype(np.int64)
