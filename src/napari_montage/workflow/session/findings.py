"""What the pixels have shown, handed on to the snapshots of a session that it holds for.

Reading the images takes long, and the user goes on working meanwhile. So a job starts from one
snapshot, its ``base``, and `Session.amend` offers the result to all of them.
"""

from __future__ import annotations

from dataclasses import replace

from napari_montage.core.records.brightness import asked_of
from napari_montage.core.records.project import Project
from napari_montage.workflow.measuring import readable

from .edits import with_settings

DEFAULT_CORRECTION = "auto"


def correcting_by_default(project: Project) -> Project:
    """Ask for the usual correction, if there are images and their transforms can be evaluated."""
    tiles = project.tiles
    if not tiles.has_images or any(lens.unknown for lens in tiles.lenses):
        return project
    return with_settings(project, correct=DEFAULT_CORRECTION)


def awaits_correction(project: Project) -> bool:
    """Say whether a correction is due and can start. What was only checked stays as it stands."""
    is_checked = project.solution is not None and not project.solution.backend
    return project.is_correction_due and len(project.matches) > 0 and not is_checked


def shares_correction(project: Project, base: Project) -> bool:
    """Say whether two snapshots would be corrected alike. λ and the tolerance may differ."""
    return (
        project.is_correction_due
        and project.same_data_as(base)
        and project.settings.correcting == base.settings.correcting
    )


def with_correction(project: Project, *, base: Project, corrected: Project) -> Project:
    """Take the tiles, matches and seams that correcting ``base`` gave, if they hold here too."""
    if not shares_correction(project, base):
        return project
    return replace(
        project,
        tiles=corrected.tiles,
        matches=corrected.matches,
        seams=corrected.seams,
        looks=corrected.looks,
        provenance=replace(project.provenance, correction=corrected.provenance.correction),
        solution=corrected.solution if project.settings == base.settings else None,
    )


def is_unmeasured(project: Project) -> bool:
    """Say whether no overlap has been examined, so that the long first pass is still to come."""
    return project.seams is None or not len(project.seams.pairs)


def lacks_looks(project: Project) -> bool:
    """Say whether an edit has given some tiles other pixels, whose seams must be measured anew."""
    if is_unmeasured(project) or project.is_correction_due or project.looks is None:
        return False
    return bool((readable(project) & ~project.tiles.named(project.looks.ids)).any())


def shares_seams(project: Project, base: Project) -> bool:
    """Say whether measuring the seams of ``base`` serves a snapshot too.

    The first pass, which is the long one, does wherever the tiles lie. A later one only follows
    an edit, and is undone with it.
    """
    is_alike = project.tiles is base.tiles if is_unmeasured(base) else project.same_data_as(base)
    return is_alike and project.seams is base.seams


def with_seams(project: Project, *, base: Project, judged: Project) -> Project:
    """Take the sites that judging ``base`` gave, if they hold here too."""
    if not shares_seams(project, base) or knows_the_same(project, judged):
        return project
    return replace(project, seams=judged.seams, looks=judged.looks)


def knows_the_same(project: Project, other: Project) -> bool:
    """Say whether neither of two snapshots has learnt anything from the pixels since the other."""
    return project.seams is other.seams and project.looks is other.looks


def shares_brightness(project: Project, base: Project) -> bool:
    """Say whether two snapshots ask for the same brightness of the same images."""
    asked = {asked_of(each.tiles, each.rendering) for each in (project, base)}
    is_alike = project.tiles.images is base.tiles.images and project.brightness is base.brightness
    return is_alike and len(asked) == 1


def with_brightness(project: Project, *, base: Project, estimated: Project) -> Project:
    """Take the brightness that was estimated for ``base``, if it holds here too."""
    if estimated is base or not shares_brightness(project, base):
        return project
    return replace(project, brightness=estimated.brightness)
