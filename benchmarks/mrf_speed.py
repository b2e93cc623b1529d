"""`refine(method="mrf")` against a vectorised NumPy Algorithm 1 that runs every sweep."""

import numpy as np
from scipy import ndimage
from timing import best_of, verdict

from bids_mrfparc import refine
from bids_mrfparc.methods.denoise import denoise
from bids_mrfparc.simulate.patient import simulate_patient
from bids_mrfparc.simulate.scans import simulate_scan


def vectorised(series, atlas, edges, beta=-0.5, sweeps=100, retention=0.98):
    """Single precision, with a table for the prior and one gather for each neighbour."""
    n, k, rows = len(atlas), atlas.max(), np.arange(len(atlas))
    both = np.vstack([edges, edges[:, ::-1]])
    both = both[np.argsort(both[:, 0], kind="stable")]
    neighbours = np.full((6, n), n)
    neighbours[np.arange(len(both)) - np.searchsorted(both[:, 0], both[:, 0]), both[:, 0]] = both[
        :, 1
    ]
    prior = -np.log1p(np.exp(-(beta + np.arange(7)))).astype(np.float32)
    one_hot = np.eye(k + 1, k, dtype=np.uint8)

    def unit(rows):
        centred = rows - rows.mean(axis=1, keepdims=True)
        return centred / np.linalg.norm(centred, axis=1, keepdims=True)

    def choose(scores, before):
        best = scores.argmax(axis=1)
        return np.where(scores[rows, before] == scores[rows, best], before, best)

    z, labels = unit(series), atlas - 1
    while True:
        likelihood = np.log((z @ unit(one_hot[labels].T.astype(np.float32) @ series).T + 1) / 2)
        field, votes = labels, one_hot[labels].astype(np.int16)
        for _ in range(sweeps - 1):
            members = one_hot.take(np.append(field, k), axis=0)
            field = choose(
                likelihood + prior[sum(members.take(side, axis=0) for side in neighbours)], field
            )
            votes[rows, field] += 1
        previous, labels = labels, choose(votes, labels)
        if np.mean(labels == previous) >= retention:
            return labels + 1


rng = np.random.default_rng(0)
patient = simulate_patient(rng, voxel_mm=2)
grid, nodes = patient.template.grid, np.flatnonzero(patient.template.atlas)
scan = simulate_scan(rng, patient, n_volumes=180)
volumes = [
    ndimage.gaussian_filter(scan.bold[..., t].astype(np.float32), 6 / 2.355 / 2).flat[nodes]
    for t in range(180)
]
confounds = np.transpose(
    [values for name, values in scan.confounds.items() if name != "framewise_displacement"]
)
series = denoise(np.transpose(volumes), np.ones(180, bool), confounds, 2.0, (0.01, 0.1))
atlas, edges = patient.template.atlas.flat[nodes], grid.edges(nodes, 6)[0]

result = refine(series, atlas, edges)
agreement = np.mean(result.labels == vectorised(series, atlas, edges))
ours, plain = (
    best_of(7, lambda: refine(series, atlas, edges)),
    best_of(3, lambda: vectorised(series, atlas, edges)),
)
print(
    f"{len(nodes)} nodes, {result.n_iterations} iterations: refine {ours:.3f} s, "
    f"NumPy {plain:.2f} s"
)
verdict("share of equal labels", agreement, low=0.999)
verdict("times as fast", plain / ours, low=10)
