"""The seams as the page shows them: in words, in classes of colour, and worst first."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.quality.seams import SeamErrors, SeamState
from napari_montage.core.records.project import Project

_CLASS_ENDS = (0.1, 0.3, 1.0, 3.0)
"""Where the classes of colour end, as shares of the tolerance. The last class has no end."""
_LOST_WORTH_SAYING = 0.05
"""A smaller share of lost sites is found in sound seams too."""
_SAME_PLACE_PX = 48
"""Six overlaps meet where four tiles do, and one bent corner is the worst stretch of several."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Seam:
    """One overlap that was examined.

    Attributes
    ----------
    pair, ids
        The rows and the names of its tiles.
    style
        Its class in the page's style sheet.
    worst_at : (2,) array
        Where to look, in the world.
    """

    pair: tuple[int, int]
    ids: tuple[str, str]
    z: float
    state: SeamState
    style: str
    text: str
    worst_at: Floats


def ranked_seams(project: Project, errors: SeamErrors) -> list[Seam]:
    """List the torn seams, then the measured ones by their worst stretch, then the others."""
    ids, z = project.tiles.ids, project.tiles.z
    ends = project.settings.tolerance * np.array(_CLASS_ENDS)
    is_torn = np.array([state is SeamState.TORN for state in errors.state], bool)
    badness = np.where(is_torn, errors.share_lost, errors.worst_px)
    seams = []
    for k in np.lexsort((-badness, ~errors.is_measured & ~is_torn, ~is_torn)).tolist():
        (a, b), state = errors.pairs[k].tolist(), errors.state[k]
        by_gap = f"gap{np.searchsorted(ends, errors.worst_px[k])}"
        seam = Seam(
            pair=(a, b),
            ids=(ids[a], ids[b]),
            z=float(z[a]),
            state=state,
            style={SeamState.TORN: "torn", SeamState.UNMEASURED: "flat"}.get(state, by_gap),
            text=_described(errors, k),
            worst_at=errors.worst_at[k],
        )
        seams.append(seam)
    return seams


def worst_places(seams: list[Seam], most: int) -> list[Seam]:
    """Pick the first of the ranked seams, passing over those that would show a place again."""
    picked: list[Seam] = []
    for seam in seams:
        if len(picked) == most or seam.state is SeamState.UNMEASURED:
            break
        others = (other.worst_at for other in picked if other.z == seam.z)
        if all(math.dist(seam.worst_at, at) > _SAME_PLACE_PX for at in others):
            picked.append(seam)
    return picked


def legend(tolerance_px: float) -> dict[str, str]:
    """Say what each `Seam.style` stands for."""
    ends = [f"{tolerance_px * share:.3g}" for share in _CLASS_ENDS]
    spans = [f"{low} to {high}" for low, high in zip(["0", *ends], ends, strict=False)]
    gaps = {f"gap{k}": f"{span} px" for k, span in enumerate([*spans, f"over {ends[-1]}"])}
    return gaps | {"torn": "torn", "flat": "nothing to measure"}


def _described(errors: SeamErrors, k: int) -> str:
    if errors.state[k] is SeamState.UNMEASURED:
        return "Nothing to measure."
    parts = ["Torn."] if errors.state[k] is SeamState.TORN else []
    if errors.is_measured[k]:
        parts.append(f"Worst {errors.worst_px[k]:.2f} px, median {errors.median_px[k]:.2f} px.")
        parts.append(f"{errors.share_measured[k]:.0%} measured.")
    if errors.share_lost[k] >= _LOST_WORTH_SAYING:
        parts.append(f"{errors.share_lost[k]:.0%} shows other tissue in each tile.")
    return " ".join(parts)
