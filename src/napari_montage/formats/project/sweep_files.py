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
SHEAR_COLOUR, SAFE_COLOUR = "#b56ad9", "#37b24d"
NAMES = {True: "scale kept", False: "paper's estimator"}
_COLUMNS = (
    "mean_residual_px",
    "mean_area",
    "min_area",
    "max_area",
    "area_deviation",
    "worst_shear",
)
_OLD_HEADER = ",".join(("lambda", "keep_scale", *_COLUMNS))
"""How every table of ours begins. The first release had no further columns."""
_MORE_COLUMNS = ("mean_shear", "worst_area_change", "mean_area_change")
_SOFTWARE = f"{MARK}: sweep"


def write_sweep_table(path: Path, curves: Sequence[Curve]) -> None:
    """Write a row for each λ of each curve."""
    names = (*_COLUMNS, *_MORE_COLUMNS)
    rows = [
        [
            lam,
            int(curve.keep_scale),
            *(float(getattr(curve, n)[k]) for n in names),
            int(curve.safe[k]),
        ]
        for curve in curves
        for k, lam in enumerate(curve.lam.tolist())
    ]
    write_csv(path, ("lambda", "keep_scale", *names, "safe"), rows)


def write_sweep_picture(path: Path, curves: Sequence[Curve], chosen: float | None) -> None:
    """Plot area, residual and deformation against λ as a PNG, with a line at the chosen λ.

    Each curve has a column with scales of its own, in which its safe range is shaded.
    """
    from matplotlib.figure import Figure  # Slow to import.

    figure = Figure(figsize=(5 * len(curves), 7.5), dpi=150, layout="constrained")
    columns = figure.subplots(3, len(curves), sharex=True, squeeze=False).T
    for curve, (deformation, area, residual) in zip(curves, columns, strict=True):
        lam, colour = curve.lam, COLOURS[curve.keep_scale]
        for name, change, ink, style in (
            ("worst area", curve.worst_area_change, colour, "-"),
            ("mean area", curve.mean_area_change, colour, ":"),
            ("worst shear", curve.worst_shear - 1, SHEAR_COLOUR, "-"),
            ("mean shear", curve.mean_shear - 1, SHEAR_COLOUR, ":"),
        ):
            deformation.semilogx(lam, 100 * change, style, color=ink, label=name)
        area.fill_between(lam, curve.min_area, curve.max_area, color=colour, alpha=0.2, lw=0)
        area.semilogx(lam, curve.mean_area, color=colour)
        residual.semilogx(lam, curve.mean_residual_px, color=colour)
        for axes in (deformation, area, residual):
            axes.grid(alpha=0.3)
            for k, span in enumerate(curve.safe_ranges()):
                axes.axvspan(*span, color=SAFE_COLOUR, alpha=0.15, label=None if k else "safe")
            if chosen is not None:
                axes.axvline(chosen, color="0.3", linestyle="--", label=f"λ = {chosen:.3g}")
        top = min(deformation.get_ylim()[1], 105)  # The shear of a collapsed tile has no bound.
        deformation.set(title=NAMES[curve.keep_scale], ylabel="deformation (%)", ylim=(0, top))
        deformation.legend(fontsize="small")
        area.set_ylabel("area ratio (mean, range)")
        residual.set(xlabel="stiffness λ", ylabel="mean residual (px)")
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", metadata={"Software": _SOFTWARE})


def _is_our_picture(path: Path, head: bytes) -> bool:
    return head.startswith(b"\x89PNG") and f"tEXtSoftware\0{_SOFTWARE}".encode() in head


def _is_our_table(path: Path, head: bytes) -> bool:
    whole = ",".join((_OLD_HEADER, *_MORE_COLUMNS, "safe"))
    return head.startswith((f"{_OLD_HEADER}\n".encode(), f"{whole}\n".encode()))


TABLE = Handlers(is_ours=_is_our_table)
PICTURE = Handlers(is_ours=_is_our_picture)
