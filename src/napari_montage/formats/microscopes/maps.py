"""Thermo Fisher MAPS: the montage of a project, or one of its tile sets.

A set's rows and columns run along the axes of its images, so its rotation on the stage is moot.
"""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.files import relative
from napari_montage.formats.base.listing import ListedTile, TileList, at_position
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.xml_text import root_name
from napari_montage.formats.probe import Probe
from napari_montage.formats.stacks.by_name import gather
from napari_montage.formats.stacks.stack import FileKey
from napari_montage.images.files.locate import Finder
from napari_montage.images.files.sem_tags import sem_tags
from napari_montage.images.sources.opening import image_size

from .acquisition import (
    IMAGE_ENDING,
    add_inputs,
    bare_name,
    child,
    folder_of,
    leave_out,
    leave_out_retaken,
    move_to_corner,
    names_in,
)
from .maps_files import PROJECT_FILE, STITCHING_FILE, Plan, read_plans, read_stitching

_NAME = re.compile(
    r".*Tile_(?P<row>\d{1,9})-(?P<column>\d{1,9})-(?P<counter>\d{1,9})"
    r"_(?P<channel>\d+)-(?P<time>\d{1,9})"
    rf"(?:\.s(?P<section>\d{{1,9}})(?P<energy>_e\d+)?)?{IMAGE_ENDING}",
    re.IGNORECASE,
)
_MOST_PLANES_SLACK = 1.25
"""Numbers are those of planes if the places have them all, but for a fifth."""
_SECTION_WORD = re.compile(r"(?<![a-z])(?:sec|section|slice)[-_ ]?(\d{1,9})", re.IGNORECASE)
"""People name the sets, and may mean a sample by ``S1``."""
_NAMESPACE = "Fei.Applications.Perseus.Project"
_LAYERS = "LayersData"
_LEVELS = 5
"""The project is looked for in so many folders above the stitching data."""
_SAME_SIZE = 0.01
"""Pixel sizes that differ by a smaller share are those of one magnification."""


@dataclass(frozen=True, kw_only=True)
class _TileSet:
    """A set, with what is found of it. ``names`` are its images, on disk or only listed."""

    plan: Plan
    folder: Path
    names: list[str]
    places: dict[str, tuple[float, float]] = field(default_factory=dict)
    stitching: Path | None = None

    @property
    def title(self) -> str:
        return f"{self.folder.parent.name}/{self.folder.name}".encode(errors="replace").decode()

    def section_of(self, name: str) -> int:
        """Take the section from an image's name, or else from that of its set or layer."""
        if (found := _NAME.fullmatch(name)) and found["section"]:
            return int(found["section"])
        stated = _SECTION_WORD.search(f"{self.folder.name}/{self.folder.parent.name}")
        return int(stated[1]) if stated else 0

    def coarseness(self, other: _TileSet) -> float:
        """Give the ratio of the pixel sizes; 1 if they are alike or unknown."""
        own, theirs = self.plan.pixel_nm, other.plan.pixel_nm
        is_alike = not own or not theirs or math.isclose(own, theirs, rel_tol=_SAME_SIZE)
        return 1.0 if is_alike else (own or 1.0) / (theirs or 1.0)


def _found(finder: Finder, path: str) -> Path | None:
    found = finder.find(path.rstrip("\\/")) if path else None
    return Path(found[0]) if found else None


def _stitching_file(plan: Plan, finder: Finder) -> Path | None:
    folder = _found(finder, plan.metadata_folder)
    return child(folder, STITCHING_FILE) if folder and folder.is_dir() else None


def _tile_set(plan: Plan, stitching: Path | None, finder: Finder, home: Path) -> _TileSet:
    """Find the images of a set. If its folder is lost, it is taken to belong under ``home``."""
    listed = read_stitching(stitching) if stitching else None
    paths = (plan.folder, listed.folder if listed else "", f"{_LAYERS}/Layer/{plan.folder}")
    folders = [found for path in paths if (found := _found(finder, path)) and found.is_dir()]
    folder = folders[0] if folders else home / plan.folder.replace("\\", "/")
    on_disk = filter(_NAME.fullmatch, names_in(folder) if os.path.isdir(folder) else [])
    places = listed.places if listed else {}
    names = {name.casefold(): name for name in (*on_disk, *places)}
    return _TileSet(
        plan=plan, folder=folder, names=[*names.values()], places=places, stitching=stitching
    )


def _cell(name: str) -> tuple[int, int] | str:
    """Give an image's column and row; its name stands for them if it does not tell them."""
    found = _NAME.fullmatch(name)
    return (int(found["column"]), int(found["row"])) if found else name


def _last_takes(listing: TileList, tile_set: _TileSet) -> list[str]:
    """Choose the images of a set: the last take of each layer of each place."""
    chosen: dict[object, str] = {}
    earlier = []
    for name in tile_set.names:
        if (key := (tile_set.section_of(name), _cell(name), _key(name))) in chosen:
            earlier.append(chosen[key])
        chosen[key] = name
    leave_out_retaken(listing, earlier)
    return list(chosen.values())


def _key(name: str) -> FileKey:
    """Tell a tile's images apart. Array tomography counts takes where others count planes."""
    if not (found := _NAME.fullmatch(name)):
        return FileKey()
    plane = 0.0 if found["section"] else float(found["counter"])
    return FileKey(float(found["time"]), f"ch{found['channel']}{found['energy'] or ''}", plane)


def _picture_size(listing: TileList, tile_set: _TileSet) -> tuple[float, float] | None:
    """Give the size of a tile without its data bar, and have that bar cropped."""
    plan, finder = tile_set.plan, Finder([tile_set.folder])
    planned = (plan.width, plan.height) if plan.width and plan.height else None
    try:
        file = next(found[0] for name in tile_set.names if (found := finder.find(name)))
        width, height = image_size(file)
    except (StopIteration, MontageError):
        return planned
    if planned and planned[0] == width and planned[1] < height:
        listing.crop = (0, 0, 0, height - int(planned[1]))
        return planned
    tags = sem_tags(file)
    return width, height - (tags and tags.bar_px or 0)


def _corners(listing: TileList, tile_set: _TileSet, names: list[str]) -> list[tuple[float, float]]:
    """Place images by the stitching data if it has all their cells, or else by the plan."""
    size, plan = _picture_size(listing, tile_set), tile_set.plan
    by_cell = {_cell(name): place for name, place in tile_set.places.items()}
    cells = [_cell(name) for name in names]
    if all(cell in by_cell for cell in cells) and len(set(by_cell.values())) == len(by_cell):
        return [tile_set.places.get(name) or by_cell[_cell(name)] for name in names]
    overlaps = [each for each in (plan.overlap_x, plan.overlap_y) if each is not None]
    grid = [cell for cell in cells if isinstance(cell, tuple)]
    if size is None or not overlaps or len(grid) < len(cells):
        raise MontageError(
            f"{listing.path}: it does not place every tile of {tile_set.title}, nor give their "
            f"overlap. Open the folder {tile_set.folder} instead."
        )
    step_x, step_y = size[0] * (1 - overlaps[0]), size[1] * (1 - overlaps[-1])
    return [(column * step_x, row * step_y) for column, row in grid]


def _listed(path: Path, tile_sets: list[_TileSet]) -> TileList:
    listing = TileList(path=path, format="maps", pixel_size_nm=tile_sets[0].plan.pixel_nm)
    keys = []
    for tile_set in tile_sets:
        names = _last_takes(listing, tile_set)
        folder = relative(str(tile_set.folder), folder_of(path))
        for name, corner in zip(names, _corners(listing, tile_set, names), strict=True):
            z, found = tile_set.section_of(name), _NAME.fullmatch(name)
            repeats = z and not (found and found["section"])  # Other sections have the same names.
            listing.add(
                ListedTile(
                    id=f"{bare_name(name)}.{z}" if repeats else bare_name(name),
                    z=float(z),
                    coefficients=at_position(*corner),
                    image=TileImage(path=f"{folder}/{name}"),
                )
            )
            keys.append(((folder, z, _cell(name)), _key(name)))
        add_inputs(listing, filter(None, [tile_set.stitching]))
    # A number that differs from place to place, each imaged once, only counts the tiles.
    if len(places := {place for place, _ in keys}) < len(keys):
        if len({key.plane for _, key in keys}) * len(places) > _MOST_PLANES_SLACK * len(keys):
            keys = [(place, key._replace(plane=0.0)) for place, key in keys]
        if not gather(listing, keys):
            raise MontageError(
                f"{path}: some places have more images than others, and the names do not tell why."
            )
    move_to_corner(listing)
    return listing


def _one_montage(tile_sets: list[_TileSet]) -> list[_TileSet]:
    """Choose the set with most images, and those of its magnification that add sections to it."""
    ranked = sorted(tile_sets, key=lambda each: (-len(each.names), each.plan.pixel_nm or 0.0))
    chosen, sections = [], set[int]()
    for tile_set in ranked:
        own = set(map(tile_set.section_of, tile_set.names))
        if tile_set.coarseness(ranked[0]) == 1 and not own & sections:
            chosen.append(tile_set)
            sections |= own
    return sorted(chosen, key=lambda each: each.section_of(each.names[0]))


def read_project(path: Path) -> TileList:
    """Read the largest montage of a project, and enter its other tile sets into the ledger."""
    home = folder_of(path)
    finder = Finder([home])
    planned = [
        _tile_set(plan, _stitching_file(plan, finder), finder, home) for plan in read_plans(path)
    ]
    tile_sets = list({each.folder: each for each in planned if each.names}.values())
    if not tile_sets:
        raise MontageError(
            f"{path}: no tile set of the project has images. Keep it beside its folder {_LAYERS}."
        )
    chosen = _one_montage(tile_sets)
    listing = _listed(path, chosen)
    if len(planned) > 1:
        titles = some_names([each.title for each in chosen])
        listing.notes.append(f"Of {count(len(planned), 'tile set')}, took {titles}.")

    others = [each for each in tile_sets if each not in chosen]
    overviews = [each.title for each in others if each.coarseness(chosen[0]) > 1]
    rivals = [each.title for each in others if each.title not in overviews]
    empty = [each.title for each in planned if not each.names]
    remedy = f"To stitch one of them, open its {STITCHING_FILE} or its folder."
    leave_out(listing, overviews, "tile set", "of lower magnification", asked=True, remedy=remedy)
    leave_out(listing, rivals, "tile set", "of other places", asked=False, remedy=remedy)
    leave_out(listing, empty, "planned tile set", "without images", asked=True)
    return listing


def read_tile_set(path: Path) -> TileList:
    """Read the set of some stitching data, with its pixel size if the project is above it."""
    home = folder_of(path)
    above = [home, *home.parents][:_LEVELS]
    project, layers = (_found(Finder(above), name) for name in (PROJECT_FILE, _LAYERS))
    finder, plan = Finder([top.parent] if (top := project or layers) else above), Plan()
    if project:
        plans = read_plans(project)
        plan = next((p for p in plans if _found(finder, p.metadata_folder) == home), plan)
    tile_set = _tile_set(plan, path, finder, home)
    if not tile_set.places:
        raise MontageError(f"{path}: it lists no tile with an ImageFileName.")
    listing = _listed(path, [tile_set])
    add_inputs(listing, filter(None, [project]))
    return listing


def _is_project(probe: Probe) -> bool:
    if not root_name(probe.text) or probe.path.name.lower() == STITCHING_FILE.lower():
        return False
    has_layers = _NAMESPACE in probe.text and _LAYERS in probe.text
    return probe.path.name.lower() == PROJECT_FILE.lower() or (
        has_layers and "displayName" in probe.text
    )


def _is_tile_set(probe: Probe) -> bool:
    words = ("ImageFileName", "PositioningDetails")
    return bool(root_name(probe.text)) and all(word in probe.text for word in words)


PROJECT = Handlers(recognises=_is_project, read_tiles=lambda request: read_project(request.path))
TILE_SET = Handlers(recognises=_is_tile_set, read_tiles=lambda request: read_tile_set(request.path))
