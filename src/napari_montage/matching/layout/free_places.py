"""Try tiles in the free places beside other groups. That joins resin, which has no clear spots.

Once the step is known, only a strip of each tile can overlap. Its spectrum is computed once, so a
pair costs one small inverse transform, a fiftieth of what matching it would.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.affines import IDENTITY
from napari_montage.drawing.scene import Window
from napari_montage.images.pool import in_threads
from napari_montage.matching.signal.tile_signal import TileSignal

from .assembly import Assembly
from .shortlist import Candidates
from .steps import Step, open_ends

_TRIALS_A_TILE = 200
"""Pairs that are tried in all, for each tile of the section. It keeps the time linear."""
_BLOCK = 64
"""Second tiles whose spectra are in memory at once."""
_LEAST_HEIGHT = 6.0
"""Of a peak over the scatter of its surface. Among 10,000 shifts, chance reaches 4 or 5."""
_MOST_OF_A_TILE = 2
"""Candidates of one tile and one step: it has a neighbour on either side."""

Spectrum = NDArray[np.complex64]


class FreePlaces:
    """Pairs the open ends of different groups, and never tries a pair twice at one step.

    Parameters
    ----------
    signal_of
        Gives the signal of a tile.
    pixel_px
        The side of a coarse pixel.
    """

    def __init__(
        self,
        signal_of: Callable[[int], TileSignal | None],
        tiles: int,
        pixel_px: float,
        progress: Progress,
    ) -> None:
        self._signal_of, self._pixel_px, self._progress = signal_of, pixel_px, progress
        self._budget = _TRIALS_A_TILE * tiles
        self._tried: list[tuple[Step, Indices]] = []

    def candidates(self, assembly: Assembly, steps: Sequence[Step]) -> Candidates:
        """List the pairs whose strips correlate beyond chance, scored by the height of the peak."""
        found = [Candidates.none()]
        for step in steps:
            pairs = self._untried(assembly, step)[: self._budget // (len(steps) + 1)]
            self._budget -= len(pairs)
            self._tried.append((step, pairs))
            seconds = np.unique(pairs[:, 1])
            for start in range(0, len(seconds), _BLOCK):
                block = pairs[np.isin(pairs[:, 1], seconds[start : start + _BLOCK])]
                found.append(self._screen(assembly, step, block))
        return Candidates.joined(found).best_of_each_tile(_MOST_OF_A_TILE * len(steps))

    def _untried(self, assembly: Assembly, step: Step) -> Indices:
        """List pairs of open ends. Tiles that are listed near each other often are, so go first."""
        ends = np.meshgrid(open_ends(assembly, step.offset), open_ends(assembly, -step.offset))
        pairs = np.stack(ends, -1).reshape(-1, 2)
        wanted = assembly.apart(pairs)
        for earlier, tried in self._tried:
            for sign in (1, -1):
                if abs(sign * earlier.offset - step.offset).max() < step.slack_px / 2:
                    wanted &= ~np.isin(
                        pairs @ (len(assembly), 1), tried[:, ::sign] @ (len(assembly), 1)
                    )
        pairs = pairs[wanted]
        return pairs[np.argsort(np.ptp(pairs, axis=1), kind="stable")]

    def _screen(self, assembly: Assembly, step: Step, pairs: Indices) -> Candidates:
        """Correlate the strips of pairs that have few distinct second tiles."""
        reach = int(step.slack_px / self._pixel_px)
        extent = (assembly.size - abs(step.offset)).clip(0) / self._pixel_px + 2 * reach + 1
        width, height = (fft.next_fast_len(int(each), real=True) for each in extent)
        middle = np.median(assembly.boxes.mean(1), axis=0)
        half = self._pixel_px * np.array([width, height]) / 2
        corners = [
            np.rint((middle + sign * step.offset / 2 - half) / self._pixel_px) * self._pixel_px
            + (self._pixel_px - 1) / 2
            for sign in (1, -1)
        ]
        ahead, behind = (
            Window(x=x, y=y, step=self._pixel_px, width=width, height=height) for x, y in corners
        )
        second_of = lru_cache(_BLOCK)(lambda tile: _spectrum(self._signal_of(tile), behind).conj())

        def against_all(tile: int) -> list[tuple[float, ...]]:
            first = _spectrum(self._signal_of(tile), ahead)
            return [
                _peak(fft.irfft2(first * second_of(other), (height, width)), reach)
                for other in pairs[pairs[:, 0] == tile, 1].tolist()
            ]

        pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
        firsts = np.unique(pairs[:, 0]).tolist()
        peaks = np.concatenate(
            list(in_threads(against_all, firsts, self._progress, "Trying the free places"))
        )
        offsets = corners[0] - corners[1] + self._pixel_px * peaks[:, :2]
        found = Candidates(pairs=pairs, offsets=offsets, scores=peaks[:, 2])
        return found.only(np.flatnonzero(found.scores > _LEAST_HEIGHT))


def _spectrum(signal: TileSignal | None, window: Window) -> Spectrum:
    """Transform a strip, with a flatter spectrum so that stains cannot outweigh the grain."""
    if signal is None:  # Its file has gone since it was described.
        return np.zeros((window.height, window.width // 2 + 1), np.complex64)
    pixels, valid = signal.coarse.sample(IDENTITY, window)
    spectrum = fft.rfft2(pixels * (valid > 0))
    return spectrum / np.sqrt(abs(spectrum) + np.float32(1e-6))


def _peak(surface: Floats, reach: int) -> tuple[float, ...]:
    """Give x and y of the highest shift within reach, and its height over the scatter there."""
    lags = np.arange(-reach, reach + 1)
    near = surface[lags][:, lags]
    _, height, _, (x, y) = cv2.minMaxLoc(near)
    return x - reach, y - reach, height / (float(near.std()) or np.inf)
