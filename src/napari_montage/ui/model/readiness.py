"""Whether the open section is ready to export, why, and what to do next."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from napari_montage.core.masks.parts import has_neighbours
from napari_montage.volume.series.record import Verdict
from napari_montage.workflow.session.findings import awaits_correction

from .hub import Hub


class Next(Enum):
    """What would bring the section nearer to a mosaic on disk."""

    OPEN = "Open…"
    IMAGES = "Images…"
    STITCH = "Stitch"
    SOLVE = "Solve"
    WAIT = "Working…"
    CHECK = "Check seams"
    REVIEW = "Review"
    SECTIONS = "Repair"
    EXPORT = "Export…"


@dataclass(frozen=True)
class Readiness:
    """What the badge shows. Ready is a promise: solved, measured, and with nothing wrong."""

    state: Verdict
    why: str
    next: Next


def readiness_of(hub: Hub) -> Readiness:
    """Judge the open section, from what the background jobs have found."""
    if hub.files.is_busy:
        return Readiness(Verdict.UNCHECKED, hub.files.doing or "Reading the files.", Next.WAIT)
    if not hub.session.is_open:
        return Readiness(Verdict.NOT_READY, "No tiles are open.", Next.OPEN)
    if hub.solver.is_solving or hub.solver.preview is not None:
        return Readiness(Verdict.UNCHECKED, "Placing the tiles.", Next.WAIT)
    if hub.seams.is_correcting:
        return Readiness(Verdict.UNCHECKED, "Correcting the distortion.", Next.WAIT)
    if hub.solver.outcome is None or not hub.is_solved:
        return _unsolved(hub)
    if hub.doubts:
        why = " ".join(dict.fromkeys([*hub.doubts, *hub.misfits]))
        return Readiness(Verdict.NOT_READY, why, Next.REVIEW)
    if hub.misfits:
        return Readiness(Verdict.NOT_READY, " ".join(hub.misfits), Next.SECTIONS)
    return _by_the_seams(hub, hub.solver.outcome.seam_px)


def has_images(hub: Hub) -> bool:
    """Say whether a section is open of which some pixels can be read."""
    return hub.session.is_open and hub.project.tiles.has_images


def _unsolved(hub: Hub) -> Readiness:
    if len(hub.project.matches):
        why, step = "The tiles are not placed yet.", Next.SOLVE
    elif not has_neighbours(hub.project.tiles) and not hub.doubts:
        return Readiness(Verdict.UNCHECKED, "A single tile has no seams to stitch.", Next.EXPORT)
    elif has_images(hub):
        why, step = hub.stitch_fault or "The tiles are not stitched yet.", Next.STITCH
    elif any(image.path for image in hub.project.tiles.images):
        why, step = "The images are missing. Say where they are, or open matches.", Next.IMAGES
    else:
        why, step = "There are no images to stitch. Open them, or point matches.", Next.OPEN
    return Readiness(Verdict.NOT_READY, " ".join([why, *hub.doubts]), step)


def _by_the_seams(hub: Hub, seam_px: tuple[float, float] | None) -> Readiness:
    """Judge a solution against which nothing is known."""
    if hub.seams.is_measuring:
        return Readiness(Verdict.UNCHECKED, "Measuring the seams.", Next.WAIT)
    if hub.seams.is_stopped:
        what = "correction" if awaits_correction(hub.project) else "measuring of the seams"
        return Readiness(Verdict.UNCHECKED, f"The {what} was stopped.", Next.SOLVE)
    if seam_px is not None:
        why = "The seams are {:.2f} px apart, and 99% are within {:.2f} px."
        return Readiness(Verdict.READY, why.format(*seam_px), Next.EXPORT)
    if not has_images(hub):
        return Readiness(Verdict.UNCHECKED, "No images show whether the seams fit.", Next.EXPORT)
    if hub.project.seams is None:
        return Readiness(Verdict.UNCHECKED, "The seams have not been measured.", Next.CHECK)
    return Readiness(Verdict.UNCHECKED, "No overlap has anything to measure.", Next.EXPORT)
