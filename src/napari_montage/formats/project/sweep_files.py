"""The sweep over λ, as a table or a picture."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from napari_montage.core.solver.sweep import Curve
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.safe_writing import replacing
from napari_montage.formats.base.table import write_csv
from napari_montage.formats.mosaics.reading import MARK

COLOURS = {True: "#2b8fd9", False: "#e08214"}
NAMES = {True: "scale kept", False: "paper's estimator"}
_COLUMNS = (
    "mean_residual_px",
    "mean_area",
    "min_area",
    "max_area",
    "area_deviation",
    "worst_shear",
)
_HEADER = ("lambda", "keep_scale", *_COLUMNS)
_SOFTWARE = f"{MARK}: sweep"


def write_sweep_table(path: Path, curves: Sequence[Curve]) -> None:
    """Write a row for each λ of each curve."""
    rows = [
        [lam, int(curve.keep_scale), *(float(getattr(curve, name)[k]) for name in _COLUMNS)]
        for curve in curves
        for k, lam in enumerate(curve.lam.tolist())
    ]
    write_csv(path, _HEADER, rows)


def write_sweep_picture(path: Path, curves: Sequence[Curve], chosen: float | None) -> None:
    """Plot area and residual against λ as a PNG, with a line at the chosen λ."""
    from matplotlib.figure import Figure  # Slow to import.

    figure = Figure(figsize=(7, 5.5), dpi=150, layout="constrained")
    area, residual = figure.subplots(2, sharex=True)
    for curve in curves:
        colour, name = COLOURS[curve.keep_scale], NAMES[curve.keep_scale]
        area.fill_between(curve.lam, curve.min_area, curve.max_area, color=colour, alpha=0.2, lw=0)
        area.semilogx(curve.lam, curve.mean_area, color=colour, label=name)
        residual.semilogx(curve.lam, curve.mean_residual_px, color=colour)
    for axes in (area, residual):
        axes.grid(alpha=0.3)
        if chosen is not None:
            axes.axvline(chosen, color="0.3", linestyle="--", label=f"λ = {chosen:.3g}")
    area.set_ylabel("tile area ratio (mean, least to greatest)")
    area.legend(loc="lower right")
    residual.set(xlabel="λ", ylabel="mean residual (px)", ylim=(0, None))
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", metadata={"Software": _SOFTWARE})


def _is_our_picture(path: Path, head: bytes) -> bool:
    return head.startswith(b"\x89PNG") and f"tEXtSoftware\0{_SOFTWARE}".encode() in head


TABLE = Handlers(is_ours=lambda path, head: head.startswith(f"{','.join(_HEADER)}\n".encode()))
PICTURE = Handlers(is_ours=_is_our_picture)
