"""Choose a model and its stiffness by the matches that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Mask
from napari_montage.core.records.matches import Matches

from .tile_fit import Freedom, Posed, TileFit, agreeing, robust_weights

_HELD_OUT = 0.25
STIFFNESSES = tuple(np.geomspace(1e-3, 1e4, 8).tolist())
"""They are tried in turn while the loss falls. A softer one must be worthwhile, since it lets a
tile bend further where no seam shows it."""
_UNSEEN_PX = 0.05
"""An error of this size does not show: it counts as noise, and no model is chosen for it."""
_WORTHWHILE, _SIGMAS = 0.01, 2.0
"""A simpler model is given up only for so much less loss, and by so many standard errors."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """A model, and how it did on the held-out matches.

    Attributes
    ----------
    loss : (H,) array
        For each, the log of a Cauchy likelihood, negated.
    median_px, rms_px
        Their median gap, and the root mean square of gaps that are cut off at a pixel.
    """

    freedom: Freedom
    loss: Floats
    median_px: float
    rms_px: float


def held_out(matches: Matches) -> Mask:
    """Choose the matches that judge. Each pair keeps most of its own."""
    rank = np.arange(len(matches)) - np.searchsorted(matches.pair, matches.pair)
    return (np.random.default_rng(0).random(len(matches)) < _HELD_OUT) & (rank > 2)


def tried(
    posed: Posed, matches: Matches, gaps: Complexes, freedom: Freedom, *, seek_stiffness: bool
) -> Trial:
    """Fit a kind of field to the other matches, and judge it.

    Parameters
    ----------
    matches, gaps
        As in `fit_lenses`, but after the lenses.
    seek_stiffness
        Whether to find the best stiffness, or to keep that of ``freedom``.
    """
    fit, judges = TileFit(posed, agreeing(posed, matches, gaps), freedom.field), held_out(matches)
    posed_gaps, variance = matches.gaps(posed.pose), 1 / matches.weight[judges] + _UNSEEN_PX**2

    def at(stiffness: float, weight: Floats) -> tuple[Trial, Floats]:
        chosen = replace(freedom, stiffness=stiffness)
        gaps = posed_gaps + fit.design @ fit.factorised(weight * ~judges, chosen).closing(
            posed_gaps
        )
        left = abs(gaps[judges])
        loss, median = np.log1p(left**2 / (4 * variance)), float(np.median(left))
        rms = float(np.sqrt(np.mean(np.minimum(left, 1) ** 2)))
        trial = Trial(freedom=chosen, loss=loss, median_px=median, rms_px=rms)
        return trial, robust_weights(matches.weight, gaps)

    weight = at(freedom.stiffness, robust_weights(matches.weight, gaps))[1]
    if not seek_stiffness:
        return at(freedom.stiffness, weight)[0]
    place = int(abs(np.log(np.divide(STIFFNESSES, freedom.stiffness))).argmin())
    first = best = at(STIFFNESSES[place], weight)[0]
    stiffer, softer = STIFFNESSES[place + 1 :], STIFFNESSES[:place][::-1]
    for onward, least_gain in ((stiffer, 0.0), (softer, _WORTHWHILE)):
        for stiffness in onward:
            trial = at(stiffness, weight)[0]
            if trial.loss.mean() >= best.loss.mean() - least_gain:
                break
            best = trial
        if best is not first:
            break
    return best


def simplest(trials: list[Trial]) -> int:
    """Pick the first trial that the best does not beat. They go from simple to supple."""
    best = min(trials, key=lambda trial: trial.loss.mean())

    def is_beaten(trial: Trial) -> bool:
        if trial.rms_px < np.hypot(best.rms_px, _UNSEEN_PX):
            return False
        excess = trial.loss - best.loss
        return bool(excess.mean() > max(_WORTHWHILE, _SIGMAS * excess.std() / len(excess) ** 0.5))

    return next(k for k, trial in enumerate(trials) if not is_beaten(trial))
