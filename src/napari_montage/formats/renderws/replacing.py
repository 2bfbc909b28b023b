"""Replace sections of a Render stack, so that no failure loses what the stack held.

Render has no transactions, and keeps one tile and one shared transform for each id in a whole
stack. So everything is checked, and the old sections are copied to disk, before the first write;
and an old tile is deleted only after its section's new tiles have arrived.
"""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import platformdirs

from napari_montage.core.errors import MontageError, count
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.ledger import some_names
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.json_text import decode
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.web import Refused

from .section_field import is_field
from .tile_specs import SHARED, TILES
from .transforms import Node, flatten

if TYPE_CHECKING:
    from .service import Stack

BACKUP_VARIABLE = "NAPARI_MONTAGE_BACKUP"
AGAIN = "To finish it, run again and ask to overwrite it."
_GATEWAY_STATUSES = (502, 504)
"""These come from a server in between. Render itself may still be writing."""
_FEW_IDS = 200
"""Up to so many ids are looked up one by one; for more, the stack's list of ids is read."""


@dataclass(frozen=True, kw_only=True)
class NewSection:
    """The tile specs and the shared transforms to send, by id. No tiles empty the section."""

    z: float
    tiles: dict[str, Node]
    shared: dict[str, Node]

    def encoded(self) -> bytes:
        """Give the JSON of the resolved collection."""
        return json.dumps({SHARED: self.shared, TILES: self.tiles}, separators=(",", ":")).encode()


@contextmanager
def advising(advice: list[str]) -> Iterator[None]:
    """Add some sentences, as they are at that moment, to whatever stops a block."""
    try:
        yield
    except MontageError as error:
        raise MontageError(" ".join([str(error), *advice])) from None
    except BaseException as error:
        error.add_note(" ".join(advice))
        raise


def backup_folder() -> Path:
    """Give the folder for copies of replaced sections. ``NAPARI_MONTAGE_BACKUP`` overrides it."""
    chosen = os.environ.get(BACKUP_VARIABLE)
    return Path(chosen) if chosen else platformdirs.user_data_path("napari-montage") / "backup"


@dataclass(kw_only=True)
class _Plan:
    """What is to be done, with the tile specs on disk.

    Attributes
    ----------
    new, old
        For each section, the file to send and the copy of what it replaces, where there are any.
    stale
        For each section, the ids that only its old tiles have.
    fresh
        The ids that the old tiles of their section do not have.
    shared
        The shared transforms that will be sent, but for those that only one section can use.
    """

    folder: Path
    new: dict[float, Path] = field(default_factory=dict)
    old: dict[float, Path] = field(default_factory=dict)
    stale: dict[float, set[str]] = field(default_factory=dict)
    fresh: set[str] = field(default_factory=set)
    shared: dict[str, Node] = field(default_factory=dict)


def replace_sections(target: Stack, state: str, sections: Iterable[NewSection]) -> None:
    """Write sections to a stack that exists in some state, and complete it."""
    plan = _Plan(folder=_new_folder(target))
    try:
        with advising([f"Nothing was written to {target.url}."]):
            held = set(target.z_values())
            for section in sections:
                _add(plan, target, section, exists=section.z in held)
            _check_ids(plan, target, held - plan.stale.keys())
            _check_shared(plan, target, held - plan.stale.keys())
    except BaseException:
        shutil.rmtree(plan.folder, ignore_errors=True)
        raise
    try:
        _carry_out(plan, target, state)
        plan.old.clear()
    finally:
        shutil.rmtree(plan.folder / "new" if plan.old else plan.folder, ignore_errors=True)


def _new_folder(target: Stack) -> Path:
    parent = backup_folder().absolute()
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{target.url.rpartition('/')[2][:80]}-", dir=parent))
        (folder / "new").mkdir()
    except OSError as error:
        raise MontageError(
            f"{parent}: cannot keep a copy of the sections to be replaced: {cause(error)}. "
            f"Name another folder in {BACKUP_VARIABLE}. Nothing was written to {target.url}."
        ) from None
    return folder


def _add(plan: _Plan, target: Stack, section: NewSection, *, exists: bool) -> None:
    """Put a new section and the old one on disk, and note how their ids differ."""
    z, name, old_ids = section.z, f"z{name_of(section.z)}.json", set()
    if exists:
        old, missed = target.section(z)
        if missed:
            raise MontageError(
                f"{target.url}: cannot keep a copy of section {name_of(z)}, as Render does not "
                f"hand out {some_names(missed)}."
            )
        plan.old[z] = plan.folder / name
        write_bytes(plan.old[z], msgspec.json.encode(old))
        old_ids = set(msgspec.json.decode(old[TILES], type=dict[str, msgspec.Raw]))
    if section.tiles:
        plan.new[z] = plan.folder / "new" / name
        write_bytes(plan.new[z], section.encoded())
    plan.stale[z] = old_ids - section.tiles.keys()
    plan.fresh |= section.tiles.keys() - old_ids
    plan.shared |= {key: node for key, node in section.shared.items() if not is_field(key)}


def _check_ids(plan: _Plan, target: Stack, others: set[float]) -> None:
    """Refuse a tile that would take the place of its namesake in a section that stays."""
    for z in plan.new:
        for name in plan.stale[z]:
            target.url_of("tile", name)  # It refuses an id that could not be deleted.
    suspects = plan.fresh if others else set()
    if len(suspects) > _FEW_IDS:
        suspects = suspects.intersection(target.tile_ids())
    for name in sorted(suspects):
        if (spec := target.find("tile", name)) and spec.get("z") in others:
            raise MontageError(
                f"{target.url}: section {name_of(spec['z'])} has a tile {name!r} too. Render "
                "keeps one tile for each id, so that section would lose it. Give the tiles of "
                "each section their own ids, or choose another stack."
            )


def _check_shared(plan: _Plan, target: Stack, others: set[float]) -> None:
    """Refuse a shared transform that would move the tiles of a section that stays."""
    changed = {
        name
        for name, node in (plan.shared.items() if others else ())
        if (old := target.find("transform", name)) and not _same(old, node)
    }
    for z in sorted(others) if changed else ():
        used = decode(target.section(z)[0].get(SHARED, "{}")) or {}
        if clash := changed.intersection(used):
            raise MontageError(
                f"{target.url}: section {name_of(z)} uses another shared transform of the id "
                f"{min(clash)!r}, and would change with it. Give the new one its own id, or "
                "choose another stack."
            )


def _same(a: Node, b: Node) -> bool:
    """Compare transforms by what they do, as Render spells the JSON in its own way."""
    try:
        return flatten(a, {}) == flatten(b, {})
    except ValueError:
        return False


def _carry_out(plan: _Plan, target: Stack, state: str) -> None:
    copies = some_names([str(path) for path in plan.old.values()])
    kept = [f"A copy of the old tiles is in {copies}."] if copies else []
    advice = [f"The stack {target.url} may be LOADING, with its old tiles. {AGAIN}", *kept]
    with advising(advice):
        target.set_state("LOADING")
        for done, z in enumerate(plan.stale):
            advice[0] = (
                f"The stack {target.url} was left LOADING, with {count(done, 'section')} written; "
                f"section {name_of(z)} may hold old tiles, new ones or both. {AGAIN}"
            )
            try:
                _replace(plan, target, z)
            except Refused as error:
                is_over = error.status not in _GATEWAY_STATUSES
                if is_over and not done and _put_back(plan, target, z, state):
                    advice[0] = f"The stack {target.url} has its old tiles, and is {state}."
                raise
        advice[0] = f"The stack {target.url} has all its tiles, but may still be LOADING. {AGAIN}"
        target.set_state("COMPLETE")


def _replace(plan: _Plan, target: Stack, z: float) -> None:
    if z not in plan.new:
        target.delete("z", name_of(z))
        return
    try:
        body = plan.new[z].read_bytes()
    except OSError as error:
        raise MontageError(f"{plan.new[z]}: cannot be read: {cause(error)}.") from None
    target.put_tiles(body)
    for name in sorted(plan.stale[z] - plan.fresh):  # A fresh one goes to another section.
        target.delete("tile", name)


def _put_back(plan: _Plan, target: Stack, z: float, state: str) -> bool:
    """Give the stack its former state, if the one section that was tried is as it was."""
    with suppress(MontageError, OSError):
        if z in plan.old:
            unchanged = decode(plan.old[z].read_text("utf-8")) == {
                key: decode(value) for key, value in target.section(z)[0].items()
            }
        else:
            unchanged = z not in target.z_values()
        if unchanged:
            target.set_state(state)
            return True
    return False
