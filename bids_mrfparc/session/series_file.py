"""A run's series on disk, so that neither reading nor denoising holds the whole run in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_mrfparc.methods.signals import blocks
from bids_mrfparc.scratch import writing

# The file is written by volume and read by node. Tiles of this many volumes make both quick.
_TILE = 16
_ROW_BYTES = _TILE * np.dtype(np.float32).itemsize


@dataclass(frozen=True)
class SeriesFile:
    """(nodes, volumes) float32. As with an array, `[rows]` gives those nodes' series."""

    path: Path
    n_nodes: int
    n_volumes: int

    def columns(self) -> Iterator[np.ndarray]:
        """For each volume, (nodes,) zeros to fill in. The file is whole once they have run out."""
        tile = np.empty((self.n_nodes, _TILE), np.float32)
        with writing(self.path), self.path.open("wb") as stream:
            for first in range(0, self.n_volumes, _TILE):
                tile.fill(0)
                yield from tile.T[: self.n_volumes - first]
                stream.write(tile.data)

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        nodes = np.arange(self.n_nodes)[rows] if isinstance(rows, slice) else rows
        if nodes.dtype == bool:
            nodes = np.flatnonzero(nodes)
        series = np.empty((nodes.size, self.n_volumes), np.float32)
        for part in blocks(*series.shape):
            # Mapped anew each time, so that the pages of earlier parts are let go.
            tiles = np.memmap(self.path, np.float32, "r").reshape(-1, self.n_nodes, _TILE)
            found = tiles.swapaxes(0, 1)[nodes.flat[part]]
            series[part] = found.reshape(len(found), -1)[:, : self.n_volumes]
        return series.reshape(*nodes.shape, self.n_volumes)

    def __setitem__(self, chosen: np.ndarray, series: np.ndarray) -> None:
        """Replaces the series of the nodes at which `chosen` is True."""
        nodes = np.flatnonzero(chosen)
        if not len(nodes):
            return
        span = np.empty((nodes[-1] + 1 - nodes[0], _TILE), np.float32)
        with writing(self.path), self.path.open("r+b") as stream:
            for tile, first in enumerate(range(0, self.n_volumes, _TILE)):
                offset = stream.seek((tile * self.n_nodes + nodes[0]) * _ROW_BYTES)
                stream.readinto(span.data)
                volumes = series[:, first : first + _TILE]
                span[nodes - nodes[0], : volumes.shape[1]] = volumes
                stream.seek(offset)
                stream.write(span.data)
