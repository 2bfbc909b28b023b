"""Which channel and plane make the picture that is matched and shown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Choice
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Reading
from napari_montage.core.records.tile_images import Imaging
from napari_montage.images.texture import settled_imaging

_CHOSEN = "The most textured picture is"
"""Begins the note on it."""
_WORDS: tuple[Choice, ...] = ("mean", "max", "auto")


def with_asked_picture(project: Project, old: Reading, new: Reading) -> Project:
    """Follow a change of the options. No pixel is read: ``auto`` is settled when one is needed."""
    if (old.channel, old.plane) == (new.channel, new.plane):
        return project
    imaging = asked_picture(project.tiles.imaging, new)
    notes = tuple(note for note in project.provenance.notes if not note.startswith(_CHOSEN))
    changed = _with(project, imaging, notes)
    return changed if imaging == project.tiles.imaging else changed.unseen(project.tiles.ids)


def asked_picture(imaging: Imaging, reading: Reading) -> Imaging:
    """Look up the channel and the plane that the options name."""
    layers = imaging.layers
    channel = _choice(reading.channel, "channel", layers.channels, layers.names or ())
    return replace(imaging, channel=channel, plane=_choice(reading.plane, "plane", layers.planes))


def _choice(asked: str, noun: str, number: int, names: Sequence[str] = ()) -> Choice:
    """Read an option. A name comes before a number, and may be in any case."""
    text, folded = asked.strip().casefold(), [name.casefold() for name in names]
    if text in folded and text != "auto":
        return names.index(asked) if asked in names else folded.index(text)
    for word in _WORDS:
        if text == word:
            return word if number > 1 else 0
    if text.isdecimal() and len(text) <= len(str(number)) + 1 and int(text) < number:
        return int(text)
    numbers = "0" if number == 1 else f"a number from 0 to {number - 1}"
    known = ", ".join([*map(repr, names), numbers, "mean, max or auto"])
    raise MontageError(f"The tiles have no {noun} {asked!r}. Use {known}.")


def with_settled_picture(project: Project) -> Project:
    """Choose the channel and plane that are left to ``auto``, keep the choice, and say it."""
    asked, imaging = project.tiles.imaging, settled_imaging(project.tiles)
    if imaging == asked:
        return project
    parts, names = {}, imaging.layers.names
    if asked.channel == "auto" and isinstance(number := imaging.channel, int):
        parts["--channel"] = f"channel {number}" + (f" ({names[number]})" if names else "")
    if asked.plane == "auto":
        parts["--plane"] = f"plane {imaging.plane}"
    note = (
        f"{_CHOSEN} {', '.join(parts.values())}. It is matched, and all layers move with it. "
        f"To match another, give {' or '.join(parts)}."
    )
    return _with(project, imaging, (*project.provenance.notes, note))


def _with(project: Project, imaging: Imaging, notes: tuple[str, ...]) -> Project:
    tiles = project.tiles
    return replace(
        project,
        tiles=tiles if imaging == tiles.imaging else replace(tiles, imaging=imaging),
        provenance=replace(project.provenance, notes=notes),
    )


def chosen_channel(project: Project) -> str:
    """Spell, as the option takes it, the channel that ``auto`` has chosen; or give nothing."""
    imaging = project.tiles.imaging
    is_auto = project.provenance.reading.channel == Reading.channel and imaging.layers.channels > 1
    if not (is_auto and isinstance(imaging.channel, int)):
        return ""
    return imaging.layers.names[imaging.channel] if imaging.layers.names else str(imaging.channel)
