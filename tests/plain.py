"""Plain versions of the fast kernels, written from the equations."""

import numpy as np
from scipy.special import softmax


def algorithm_1(series, atlas, edges, lesion, beta=-0.5, sweeps=100, retention=0.98, weights=None):
    """Nandakumar 2018, Algorithm 1, with every sweep run. Returns labels and iterations."""
    nodes = np.flatnonzero((atlas > 0) & ~lesion)
    number = np.full(len(atlas), -1)
    number[nodes] = np.arange(len(nodes))
    inside = (number[edges] >= 0).all(axis=1)
    a, b = number[edges[inside]].T
    weights = np.ones(len(a)) if weights is None else weights[inside]
    ids = np.unique(atlas[atlas > 0])
    y, x = series[nodes].astype(float), np.searchsorted(ids, atlas[nodes])
    n, k, rows = len(nodes), len(ids), np.arange(len(nodes))
    unit = standardize(y)

    def choose(scores, before):
        return np.where(scores[rows, before] == scores.max(axis=1), before, scores.argmax(axis=1))

    for iteration in range(1, 101):  # noqa: B007
        log_likelihood = np.full((n, k), -np.inf)
        for network in np.unique(x):
            rho = unit @ standardize(y[x == network].mean(axis=0))
            log_likelihood[:, network] = np.log((rho + 1) / 2)
        field, votes = x, np.zeros((n, k))
        votes[rows, field] += 1
        for _ in range(sweeps - 1):
            count = np.zeros((n, k))
            np.add.at(count, (a, field[b]), weights)
            np.add.at(count, (b, field[a]), weights)
            field = choose(log_likelihood - np.log1p(np.exp(-(beta + count))), field)
            votes[rows, field] += 1
        previous, x = x, choose(votes, x)
        if np.mean(x == previous) >= retention:
            break
    labels = np.zeros_like(atlas)
    labels[nodes] = ids[x]
    return labels, iteration


def liu(series, atlas, threshold=1.5, retention=0.98):
    """The baseline, one network at a time. Every node is in the atlas."""
    ids, labels = np.unique(atlas), atlas
    references = atlas_signal = np.array([series[atlas == k].sum(axis=0) for k in ids])
    for t in range(2, 102):
        r = standardize(series) @ standardize(references).T
        previous, labels = labels, ids[r.argmax(axis=1)]
        if np.mean(labels == previous) >= retention:
            break
        references = confident_sums(series, r, labels, ids, threshold) + atlas_signal / (t - 1)
    return labels


def confident_sums(series, scores, labels, ids, threshold):
    second, first = np.sort(scores, axis=1)[:, -2:].T
    confidence = np.where(second > 0, first / second, np.where(first > 0, np.inf, 0))
    sums = []
    for k in ids:
        members = np.flatnonzero(labels == k)
        chosen = members[confidence[members] > threshold]
        if len(members) and not len(chosen):
            chosen = members[[confidence[members].argmax()]]
        sums.append(series[chosen].sum(axis=0))
    return np.array(sums)


def standardize(series):
    centred = series - series.mean(axis=-1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=-1, keepdims=True)


def wang(series, atlas, edges, x):
    """The released baseline, dense. Every node is in the atlas, and each network on both sides."""
    ids, labels, sides = np.unique(atlas), atlas.copy(), [x <= 0, x > 0]
    touching = np.eye(len(atlas))
    touching[tuple(edges.T)] = touching[tuple(edges.T[::-1])] = 1
    references = atlas_signals = [
        np.array([series[side & (atlas == k)].sum(axis=0) for k in ids]) for side in sides
    ]
    for t in range(1, 11):
        updated = []
        for h, side in enumerate(sides):
            z = np.arctanh(
                standardize(series[side])
                @ standardize(references[h] + references[1 - h] / (t + 2)).T
            )
            near = touching[side][:, side]
            z = near @ z / near.sum(axis=1, keepdims=True)
            labels[side] = ids[z.argmax(axis=1)]
            updated.append(
                confident_sums(series[side], z, labels[side], ids, 3) + atlas_signals[h] / t
            )
        references = updated
    return labels


def half_whiten(series):
    u, s, _ = np.linalg.svd(standardize(series.astype(float)), full_matrices=False)
    return length_one(u * np.sqrt(s))


def length_one(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def softmrf(series, prior, edges, kappa, coupling, n_steps, n_iterations):
    """The last mean-field scores. `prior` is (nodes, networks), and 0 at the atlas's label."""
    y, p = half_whiten(series), (prior == 0).astype(float)
    touching = np.zeros((len(y), len(y)))
    touching[tuple(edges.T)] = touching[tuple(edges.T[::-1])] = 1
    anchors = length_one(p.T @ y)
    for _ in range(n_iterations):
        references = length_one(length_one(p.T @ y) + anchors)
        for _ in range(n_steps):
            p = touching @ p / touching.sum(axis=1, keepdims=True) * np.isfinite(prior)
        scores = kappa * y @ references.T + prior + coupling * p
        p = softmax(scores, axis=1)
    return scores
