"""Render tile specs, in all four containers."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.arrays import Indices, Mask
from napari_montage.core.errors import MontageError, count
from napari_montage.core.geometry.lenses import Lens, Warp, grid
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.geometry.warp_kinds import same_warp
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.formats.base.camera_names import camera_name, scope_and_camera
from napari_montage.formats.base.json_text import decode, json_items
from napari_montage.formats.base.listing import (
    NO_LENS,
    ListedTile,
    TileList,
    at_position,
    index_lenses,
)
from napari_montage.formats.base.safe_writing import write_bytes

from .corrections import field_stand_ins, lens_transforms, shared_transforms
from .images import finish_images, image_fields, image_of, number_in, put_image
from .resolution import layout_with, resolution_in, set_pixel_size
from .section_field import ends_in_field
from .transforms import (
    Node,
    Step,
    add_label,
    coefficients_of,
    flatten,
    kind_of,
    leaf_of,
    lens_nodes,
    lens_of,
    node_of,
    steps_before_matches,
    warp_of,
    with_last,
)

TILES, SHARED = "tileIdToSpecMap", "transformIdToSpecMap"
_BOX = ("minX", "minY", "maxX", "maxY")
_BOX_TOLERANCE_PX = 1.0
"""Render picks tiles by their boxes, in whole pixels."""
_CUBIC_NUMBERS = 20
"""The most that a stage holds for a tile."""
_NOTES = {
    "appended": "end in a lens transform or have none. The solved transform is added after it.",
    "fitted": "end in a non-linear transform. A solve starts from its best affine, and replaces "
    "it.",
    "field": "end in the spline of a seamless or dense alignment. A solve starts without it, "
    "and does not keep it.",
}


def read_render_tiles(path: Path, transforms: Path | None = None) -> TileList:
    """Read tile specs. Refs may point into a second file, named or lying beside the first."""
    listing = TileList(path=path, format="render")
    with _shallow(path):
        records = _open_container(listing, json_items(path))
        if transforms is None and listing.envelope is None and "tiles" in path.name:
            beside = path.with_name("transforms".join(path.name.rsplit("tiles", 1)))
            transforms = (
                beside if beside.is_file() and any('"refId"' in r for r in records) else None
            )
        if transforms is not None:
            listing.shared = _read_shared(transforms) | listing.shared
            listing.other_inputs.append(str(transforms.absolute()))
        return _with_records(listing, records)


def tiles_of(source: str, collections: Iterable[dict[str, msgspec.Raw]], version: Node) -> TileList:
    """Read the resolved collections of a stack as one, with the resolution of its version."""
    listing, records = TileList(path=source, format="render", envelope=resolution_in(version)), []
    with _shallow(source):
        for items in collections:
            part = TileList(path=source, format="render")
            records += _open_container(part, items)
            listing.shared |= part.shared
        return _with_records(listing, records)


@contextmanager
def _shallow(source: Path | str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise MontageError(f"{source}: the JSON is nested too deeply.") from None


def _with_records(listing: TileList, records: list[str]) -> TileList:
    path, reader = listing.path, _SpecReader(listing.shared, strict=listing.envelope is not None)
    sized: Node = {}
    for number, record in enumerate(records, 1):
        spec = decode(record)
        if not isinstance(spec, dict) or not isinstance(spec.get("tileId"), str | int):
            matches = isinstance(spec, dict) and "pId" in spec
            hint = " This file holds point matches; give the tiles first." if matches else ""
            raise MontageError(f"{path}: entry {number} has no tileId.{hint}")
        try:
            listing.add(reader.tile(spec, record))
        except ValueError as error:
            raise MontageError(f"{path}, tile {spec['tileId']!r}: {error}.") from None
        if not sized and isinstance(spec.get("layout"), dict) and "pixelsize" in spec["layout"]:
            sized = spec
    finish_images(listing)
    for kind, number in reader.remarks.items():
        listing.notes.append(f"{number:,} of {count(len(records), 'tile')} {_NOTES[kind]}")
    set_pixel_size(listing, sized)
    listing.omissions += _unevaluated(listing.tiles)
    return listing


def _unevaluated(tiles: list[ListedTile]) -> list[Omission]:
    if not (affected := [tile for tile in tiles if tile.lens.unknown]):
        return []
    names = sorted({name for tile in affected for name in tile.lens.unknown})
    refs = any(name.startswith("ref ") for name in names)
    text = (
        f"{len(affected):,} of {count(len(tiles), 'tile')} have a transform that cannot be "
        f"evaluated ({some_names(names)}). It is kept on saving, but the tiles are drawn, matched "
        f"and checked without it.{' Give the file of shared transforms (--transforms).' * refs}"
    )
    number = sum(len(tile.lens.unknown) for tile in affected)
    return [Omission(kind="transform", number=number, text=text, names=tuple(names))]


def _open_container(
    listing: TileList, items: list[msgspec.Raw] | dict[str, msgspec.Raw]
) -> list[str]:
    path = listing.path
    if isinstance(items, list):
        return [bytes(item).decode() for item in items]
    if "tileId" in items:
        return [json.dumps({key: decode(value) for key, value in items.items()})]
    key = TILES if TILES in items else "tileSpecs"
    if key not in items:
        raise MontageError(f"{path}: no tile specs here: the JSON has no {TILES} or tileSpecs.")
    # Pairs, not a dict: a repeated key must not hide a tile.
    members: Any = json.loads(
        bytes(items[key]), object_pairs_hook=lambda pairs: _unique(path, pairs)
    )
    if not isinstance(members, dict if key == TILES else list):
        raise MontageError(f"{path}: {key} does not hold tile specs.")
    if isinstance(members, dict):
        listing.envelope = {k: decode(v) for k, v in items.items() if k not in (TILES, SHARED)}
        listing.shared = (decode(items[SHARED]) if SHARED in items else None) or {}
        if not isinstance(listing.shared, dict):
            raise MontageError(f"{path}: {SHARED} does not hold transforms by id.")
        members = [
            s if not isinstance(s, dict) or "tileId" in s else {"tileId": k, **s}
            for k, s in members.items()
        ]
    return [json.dumps(member) for member in members]


def _unique(path: Path | str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise MontageError(f"{path}: the id or key {key!r} occurs twice.")
    return members


def _read_shared(path: Path) -> dict[str, Node]:
    items = json_items(path)
    if isinstance(items, dict):
        nodes = (
            decode(items[SHARED]) if SHARED in items else {k: decode(v) for k, v in items.items()}
        )
    else:
        nodes = {n.get("id") if isinstance(n, dict) else None: n for n in map(decode, items)}
    if not isinstance(nodes, dict) or not all(k and isinstance(n, dict) for k, n in nodes.items()):
        raise MontageError(f"{path}: this is not a list of Render transforms with ids.")
    return nodes


def _steps(spec: Node, shared: dict[str, Node]) -> tuple[tuple[Step, ...], Step | None]:
    """Split a tile's transforms into those that stay, and the one that a solve replaces."""
    node = _tree(spec)
    steps = flatten(node, shared)
    return (steps, None) if not steps or steps[-1].is_lens else (steps[:-1], steps[-1])


def _tree(spec: Node) -> Node:
    """Give the transforms as a list, without the field that a seamless alignment has added."""
    node: Any = spec.get("transforms") or spec.get("transform") or []
    if ends_in_field(node):
        return {**node, "specList": node["specList"][:-1]}
    if isinstance(node, list):
        return {"type": "list", "specList": node}
    return node if kind_of(node) == "list" else {"type": "list", "specList": [node]}


def _as_stage(step: Step) -> tuple[float, ...] | None:
    """Give the coefficients of a step if a stage can hold them: it is at most a cubic."""
    coefficients = coefficients_of(step)
    return (
        coefficients if coefficients is not None and len(coefficients) <= _CUBIC_NUMBERS else None
    )


class _SpecReader:
    """Reads tile specs, parsing each distinct lens once."""

    def __init__(self, shared: dict[str, Node], *, strict: bool) -> None:
        self._shared, self._strict = shared, strict
        self._lenses: dict[tuple[tuple[Step, ...], int], Lens] = {}
        self._warp_of = cache(warp_of)
        self.remarks: Counter[str] = Counter()

    def tile(self, spec: Node, record: str) -> ListedTile:
        leading, last = _steps(spec, self._shared)
        if ends_in_field(spec.get("transforms")):
            self.remarks["field"] += 1
        for step in (*(leading if self._strict else ()), *([last] if last else [])):
            if step.kind == "ref":
                raise ValueError(f"the shared transform {step.data!r} is not in the file")
        lens = self.lens(leading, last) if leading else NO_LENS
        layout = spec["layout"] if isinstance(spec.get("layout"), dict) else {}
        z = number_in(spec, "z") if spec.get("z") is not None else 0.0
        size = None
        if spec.get("width") is not None or spec.get("height") is not None:
            size = number_in(spec, "width"), number_in(spec, "height")
        start = self._start(last, lens, size)
        group = str(layout.get("sectionId") or z)
        return ListedTile(
            id=str(spec["tileId"]),
            z=z,
            coefficients=start,
            image=image_of(spec),
            size=size,
            group=group,
            lens=lens,
            record=record,
            camera=camera_name(layout.get("temca"), layout.get("camera")),
        )

    def lens(self, leading: tuple[Step, ...], last: Step | None) -> Lens:
        key = leading, steps_before_matches((*leading, last) if last else leading)
        if key not in self._lenses:
            self._lenses[key] = lens_of(*key, self._warp_of)
        return self._lenses[key]

    def _start(
        self, last: Step | None, lens: Lens, size: tuple[float, float] | None
    ) -> tuple[float, ...]:
        if last is None:
            self.remarks["appended"] += 1
            return at_position(0.0, 0.0)
        if (coefficients := _as_stage(last)) is not None:
            return coefficients
        if (warp := warp_of(last)) is None:
            raise ValueError(
                f"its last transform is a {last.kind}, which cannot be evaluated and which a "
                "solve would replace. Remove it, or add an affine after it"
            )
        self.remarks["fitted"] += 1
        points = lens(grid(np.array(size or (1000.0, 1000.0)), 9))
        return tuple(
            np.linalg.lstsq(monomials(points, 3), warp(points), rcond=None)[0].ravel().tolist()
        )


def lenses_of(origin: Origin) -> list[Lens]:
    """Rebuild each tile's lens from the specs that it was read from."""
    if origin.format != "render":
        return [NO_LENS] * len(origin.records)
    reader = _SpecReader(origin.shared, strict=False)
    return [reader.tile(decode(record), record).lens for record in origin.records]


def as_stated(tiles: Tiles, stage: Transforms) -> tuple[Tiles, Transforms]:
    """Give unsolved tiles and their transforms for drawing, with the warps that they end in.

    A stage has only the best affine of a non-linear last transform, and nothing of the spline of
    a seamless alignment. Each tile that is still where it was read gets them back: its own
    transform as a last fixed step before an identity, and the spline as its section field.
    """
    origin = tiles.origin
    if origin.format != "render":
        return tiles, stage
    reader = _SpecReader(origin.shared, strict=False)
    lenses, coefficients = [tiles.lens(row) for row in range(len(tiles))], stage.padded(3)
    fields: list[Warp] = list(tiles.section_fields)
    elastic = list(tiles.elastic)
    numbers: dict[str, int] = {}
    known = tiles.section_field_index
    field_index = np.full(len(tiles), -1) if known is None else known.copy()
    for row, record in enumerate(origin.records):
        spec = decode(record)
        last, has_field = _steps(spec, origin.shared)[1], ends_in_field(spec.get("transforms"))
        own = (last,) if last is not None and _as_stage(last) is None else ()
        if not (own or has_field):
            continue
        start, now = reader.tile(spec, record).coefficients, coefficients[row].ravel()
        if not np.allclose(now, np.pad(start, (0, max(len(now) - len(start), 0)))[: len(now)]):
            continue
        if own:
            if elastic and (field := elastic[row]) is not None:  # It must stay before the step.
                lenses[row], elastic[row] = lenses[row].then(field), None
            lenses[row] = lenses[row].then(*lens_of(own).steps)
            coefficients[row] = np.eye(stage.terms, 2, -1)
        if has_field:
            ref = spec["transforms"]["specList"][-1]
            if ref["refId"] not in numbers:
                numbers[ref["refId"]] = len(fields)
                fields.append(lens_of(flatten(ref, origin.shared)))
            field_index[row] = numbers[ref["refId"]]
    distinct, lens_index = index_lenses(lenses)
    tiles = replace(tiles, lenses=distinct, lens_index=lens_index, elastic=tuple(elastic))
    if fields:
        tiles = replace(tiles, section_fields=tuple(fields), section_field_index=field_index)
    return tiles, Transforms(coefficients)


def write_render_tiles(path: Path, tiles: Tiles, transforms: Transforms, rows: Indices) -> None:
    """Write some tiles. Of what was read, only the last transform and the bounding box change.

    An estimated lens is a shared transform, and so makes the file a resolved collection.
    """
    specs = tile_specs(tiles, transforms, rows.tolist())
    origin, shared = tiles.origin, shared_transforms(tiles)
    if origin.envelope is None and not lens_transforms(tiles):
        write_bytes(path, b"[\n" + b",\n".join(text for _, text in specs) + b"\n]\n")
        return
    head = json.dumps({**(origin.envelope or {}), SHARED: shared, TILES: {}}).encode()[:-2]
    body = b",\n".join(json.dumps(name).encode() + b":" + text for name, text in specs)
    write_bytes(path, head + b"\n" + body + b"\n}}\n")


def missing_transforms(tiles: Tiles) -> list[str]:
    """List the shared transforms that tiles refer to, but that were not read with them."""
    origin = tiles.origin
    if origin.format != "render" or not any(lens.unknown for lens in tiles.lenses):
        return []
    steps = (step for text in origin.records for step in _steps(decode(text), origin.shared)[0])
    return sorted({step.data for step in steps if step.kind == "ref"})


def resolved_sections(tiles: Tiles, transforms: Transforms, chosen: Mask) -> Iterator[Node]:
    """Yield a resolved collection for each section, with the shared transforms that it uses."""
    order, shared = np.argsort(tiles.z, kind="stable"), shared_transforms(tiles)
    specs = tile_specs(tiles, transforms, order[chosen[order]].tolist())
    z_values, section = np.unique(tiles.z, return_inverse=True)
    sizes = np.bincount(section[chosen], minlength=len(z_values))
    for z, size in zip(z_values.tolist(), sizes.tolist(), strict=True):
        members = {name: {**decode(text.decode()), "z": z} for name, text in islice(specs, size)}
        used = _referred([spec["transforms"] for spec in members.values()], shared)
        yield {**resolution_in(tiles.origin.envelope or {}), "z": z, SHARED: used, TILES: members}


def used_shared(origin: Origin) -> dict[str, Node]:
    """Pick the shared transforms that some records need."""
    if not origin.shared:
        return {}
    return _referred(
        [_tree(decode(text)) for text in origin.records if "refId" in text], origin.shared
    )


def _referred(nodes: list[Any], shared: dict[str, Node]) -> dict[str, Node]:
    used: dict[str, Node] = {}
    while nodes:
        node = nodes.pop()
        if isinstance(node, list):
            nodes += node
        elif isinstance(node, dict):
            nodes += node.values()
            if isinstance(name := node.get("refId"), str) and name in shared and name not in used:
                used[name] = shared[name]
                nodes.append(shared[name])
    return used


def tile_specs(
    tiles: Tiles, transforms: Transforms, rows: Sequence[int], *, field_ids: Sequence[str] = ()
) -> Iterator[tuple[str, bytes]]:
    """Yield the id and the JSON of some tiles, with their whole maps and their bounding boxes.

    They may refer to any of the `shared_transforms`.

    Parameters
    ----------
    field_ids
        The ids of the shared transforms that hold the section fields. Without them, a field is
        written into each of its tiles.
    """
    origin, writer = tiles.origin, _MapWriter(tiles, rows, field_ids)
    boxes = TileMaps(tiles=tiles, transforms=transforms).bounds(_BOX_TOLERANCE_PX).reshape(-1, 4)
    for row in rows:
        record, image, lens = origin.records[row], tiles.images[row], tiles.lens(row)
        spec = decode(record) if origin.format == "render" else _new_spec(tiles, row)
        spec["transforms"] = writer.tree(spec, row, leaf_of(transforms.coefficients[row].tolist()))
        spec.pop("transform", None)
        if spec.get("width") is None:
            spec["width"], spec["height"] = tiles.size[row].tolist()
        if image.replaced:
            put_image(spec, image)
        if lens.unknown:  # The old box is stale, and the new one cannot be known.
            spec = {key: value for key, value in spec.items() if key not in _BOX}
        else:
            spec.update(zip(_BOX, boxes[row].tolist(), strict=True))
        standard = "NaN" not in record and "Infinity" not in record and "\\ud" not in record
        yield tiles.ids[row], msgspec.json.encode(spec) if standard else json.dumps(spec).encode()


class _MapWriter:
    """Writes the maps of tiles. Whatever their records still say truly is kept as it was read."""

    def __init__(self, tiles: Tiles, rows: Sequence[int], field_ids: Sequence[str]) -> None:
        self._tiles, self._shared = tiles, tiles.origin.shared
        self._reader = _SpecReader(self._shared, strict=False)
        self._is_same = cache(_same_steps)
        self._lenses, self._elastic = lens_transforms(tiles), field_stand_ins(tiles, rows)
        self._fields = [
            {"type": "ref", "refId": field_ids[k]} if field_ids else node_of(field)
            for k, field in enumerate(tiles.section_fields)
        ]

    def tree(self, spec: Node, row: int, polynomial: Node) -> Node:
        """Give the list of a tile's transforms."""
        tiles, lens = self._tiles, self._tiles.lens(row)
        tree = self._through_polynomial(spec, lens.uncorrected, polynomial)
        if lens.correction is not None:
            ref = {"type": "ref", "refId": self._lenses[lens.correction]["id"]}
            tree = _before_last(tree, ref, self._shared)
        if (elastic := self._elastic.get(row)) is not None:
            node = node_of(elastic)
            # Render's solver must take matches to lie where its matcher does: before the field.
            if lens.correction is not None or not lens.after_render:
                add_label(node, "match")
            tree = _before_last(tree, node, self._shared)
        if tiles.section_field_index is not None and tiles.section_field_index[row] >= 0:
            field = self._fields[tiles.section_field_index[row]]
            tree = {**tree, "specList": [*tree["specList"], field]}
        return tree

    def _through_polynomial(self, spec: Node, lens: Lens, polynomial: Node) -> Node:
        tree = _tree(spec)
        nodes = tree.get("specList", [])
        if not lens and not nodes:  # This and the next are nearly all tiles.
            return {**tree, "specList": [polynomial]}
        if not lens and len(nodes) == 1 and "dataString" in nodes[0]:
            return {**tree, "specList": [with_last(nodes[0], polynomial, self._shared)]}
        leading, last = _steps(spec, self._shared)
        if not self._is_same(lens, self._reader.lens(leading, last)):
            return {**tree, "specList": [*lens_nodes(lens), polynomial]}
        if last is None:
            return {**tree, "specList": [*nodes, polynomial]}
        return with_last(tree, polynomial, self._shared)


def _same_steps(a: Lens, b: Lens) -> bool:
    return same_warp((a.steps, a.unknown), (b.steps, b.unknown))


def _before_last(tree: Node, node: Node, shared: dict[str, Node]) -> Node:
    """Put a node before the last transform of a list that `with_last` has ended."""
    children = list(tree["specList"])
    last = max(k for k, child in enumerate(children) if flatten(child, shared))
    if kind_of(children[last]) == "list":
        children[last] = _before_last(children[last], node, shared)
    else:
        children.insert(last, node)
    return {**tree, "specList": children}


def _new_spec(tiles: Tiles, row: int) -> Node:
    spec: Node = {"tileId": tiles.ids[row], "z": float(tiles.z[row])}
    spec["layout"] = {"sectionId": tiles.groups[row], **layout_with(tiles.imaging.pixel_size_nm)}
    if tiles.cameras:
        names = zip(("temca", "camera"), scope_and_camera(tiles.cameras[row]), strict=True)
        spec["layout"] |= {key: name for key, name in names if name}
    spec |= image_fields(tiles.images[row])
    return spec
