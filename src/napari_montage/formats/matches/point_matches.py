"""Point matches, as Render's JSON or as a table with a header."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import MontageError
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.json_text import decode, first_member_as_written, json_items
from napari_montage.formats.base.listing import MatchList
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.table import HASHED, Columns, Numbers, Table
from napari_montage.formats.base.units import NANOMETRES, PIXEL, nanometres

_ENDS = ("p_id", "q_id")


def _names(end: str, number: str, letter: str, *words: str) -> list[str]:
    return [n for word in words for e in (end, number, letter) for n in (e + word, word + e)]


def _with_units(names: list[str]) -> set[str]:
    return {name + unit for name in names for unit in ("", *NANOMETRES) if len(unit) != 1}


COLUMNS = Columns(
    required={
        "p_id": _names("p", "1", "a", "id", "tile", "tileid"),
        "q_id": _names("q", "2", "b", "id", "tile", "tileid"),
        "px": _with_units(_names("p", "1", "a", "x")),
        "py": _with_units(_names("p", "1", "a", "y")),
        "qx": _with_units(_names("q", "2", "b", "x")),
        "qy": _with_units(_names("q", "2", "b", "y")),
    },
    optional={
        "weight": ("w", "weight", "weights"),
        "p_group": ("pgroup", "pgroupid", "pz"),
        "q_group": ("qgroup", "qgroupid", "qz"),
    },
    coordinates=("px", "py", "qx", "qy"),
)


class _Points(msgspec.Struct, gc=False):
    p: list[list[float]]
    q: list[list[float]]
    w: list[float] | None = None


class _Consensus(msgspec.Struct, rename="camel", gc=False):
    original_p_id: str
    original_q_id: str


class _Pair(msgspec.Struct, rename="camel", gc=False):
    p_id: str | int
    q_id: str | int
    matches: _Points
    p_group_id: str | float | None = None
    q_group_id: str | float | None = None
    consensus_set_data: _Consensus | None = None


def read_render_matches(path: Path) -> MatchList:
    """Read Render's point matches."""
    items = json_items(path)
    if isinstance(items, dict):
        if "pId" not in items:
            raise MontageError(f"{path}: no point matches here: they are a JSON list of pairs.")
        items = [msgspec.Raw(msgspec.json.encode(items))]
    return matches_of(path, items)


def matches_of(source: Path | str, items: list[msgspec.Raw]) -> MatchList:
    """Read pairs of Render's point matches. ``source`` names their place in messages."""
    listing, decoder = MatchList(source), msgspec.json.Decoder(_Pair)
    px, py, qx, qy, weights = listing.columns
    for number, item in enumerate(items, 1):
        try:
            pair = decoder.decode(item)
        except (msgspec.DecodeError, RecursionError):
            pair = _slowly(source, number, item)
        original = pair.consensus_set_data
        ids = (
            (original.original_p_id, original.original_q_id) if original else (pair.p_id, pair.q_id)
        )
        listing.names.append((str(ids[0]), str(ids[1]), str(pair.p_group_id), str(pair.q_group_id)))
        p, q, w = pair.matches.p or [[], []], pair.matches.q or [[], []], pair.matches.w
        if len(p) != 2 or len(q) != 2:
            raise MontageError(
                f"{listing.place(-1)}: p and q must each be two rows, all x and all y."
            )
        w = [1.0] * len(p[0]) if w is None else w
        if not len(p[0]) == len(p[1]) == len(q[0]) == len(q[1]) == len(w):
            raise MontageError(
                f"{listing.place(-1)}: p, q and w are of unequal length (p {len(p[0])} and "
                f"{len(p[1])}, q {len(q[0])} and {len(q[1])}, w {len(w)})."
            )
        listing.counts.append(len(w))
        px.fromlist(p[0])
        py.fromlist(p[1])
        qx.fromlist(q[0])
        qy.fromlist(q[1])
        weights.fromlist(w)
    return listing


def _slowly(source: Path | str, number: int, item: msgspec.Raw) -> _Pair:
    """Read a pair that holds NaN or quoted numbers, or say what is wrong with it."""
    try:
        content = decode(item)
    except RecursionError:
        raise MontageError(f"{source}: entry {number} is nested too deeply.") from None
    try:
        return msgspec.convert(content, _Pair, strict=False)
    except (msgspec.ValidationError, UnicodeError) as error:
        entry = content if isinstance(content, dict) else {}
        if "tileId" in entry:
            raise MontageError(f"{source}: this file holds tiles, not point matches.") from None
        place = f"entry {number}"
        if "pId" in entry and "qId" in entry:
            place = f"pair {entry['pId']!r} and {entry['qId']!r}"
        raise MontageError(f"{source}, {place}: not a Render point match ({error}).") from None


def read_match_table(path: Path) -> MatchList:
    """Read a table with one match a row. An empty weight is 1."""
    listing, numbers = MatchList(path), Numbers(path)
    table = Table(path, COLUMNS, "point matches")
    for name in COLUMNS.coordinates:
        if (unit := table.units[name]) and nanometres(unit) != PIXEL:
            raise MontageError(
                f"{path}: the column {table.titles[name]!r} is in {unit!r}, but matches must be "
                "in the pixels of their tiles."
            )
    plain_ids: set[str] | None = None
    for line, row in table:
        if first := row.get(HASHED):
            if plain_ids is None:
                plain_ids = {r[end] for _, r in table if HASHED not in r for end in _ENDS}
            if first not in _ENDS or row[first].lstrip("#") in plain_ids:
                continue  # The # makes a comment of the row, and is no part of an id.
        names = (row["p_id"], row["q_id"], row.get("p_group", ""), row.get("q_group", ""))
        if not listing.names or listing.names[-1] != names:
            listing.names.append(names)
            listing.counts.append(0)
        listing.counts[-1] += 1
        for column, name in zip(listing.columns, COLUMNS.coordinates, strict=False):
            column.append(numbers.read(row[name], line, name))
        weight = numbers.read(row["weight"], line, "weight") if row.get("weight") else 1.0
        if weight < 0:
            raise MontageError(f"{path}, line {line}: the weight {weight:g} is negative.")
        listing.columns[4].append(weight)
    numbers.finish()
    return listing


def write_render_matches(path: Path, tiles: Tiles, matches: Matches, chosen: Mask) -> None:
    """Write some matches."""
    columns: list[Any] = [matches.p_tile, matches.q_tile, matches.p, matches.q, matches.weight]
    write_pairs(path, render_pairs(tiles, tiles, [column[chosen] for column in columns]))


def write_pairs(path: Path, pairs: list[bytes]) -> None:
    """Write what `render_pairs` has spelled."""
    write_bytes(path, b"[\n" + b",\n".join(pairs) + b"\n]\n")


def render_pairs(first: Tiles, second: Tiles, columns: Sequence[NDArray[Any]]) -> list[bytes]:
    """Spell matches that are sorted by pair, with the two tiles of each in Render's order.

    ``columns`` are the rows of the tiles in ``first`` and in ``second``, the ``(M, 2)`` points
    in each, and the weights.
    """
    a, b, p, q, weight = columns
    lines, rows = [], np.arange(len(a))
    for run in np.split(rows, np.flatnonzero(np.diff(a) | np.diff(b)) + 1) if len(a) else []:
        ends = [
            (t.groups[k], t.ids[k], v)
            for t, k, v in ((first, a[run[0]], p), (second, b[run[0]], q))
        ]
        (p_group, p_id, one), (q_group, q_id, other) = sorted(ends, key=lambda end: end[:2])
        points = {"p": one[run].T.tolist(), "q": other[run].T.tolist(), "w": weight[run].tolist()}
        names = {"pGroupId": p_group, "pId": p_id, "qGroupId": q_group, "qId": q_id}
        lines.append(msgspec.json.encode({**names, "matchCount": len(run), "matches": points}))
    return lines


def _is_ours(path: Path, head: bytes) -> bool:
    has_no_pairs = head == b"[\n\n]\n"
    return has_no_pairs or {"pId", "matchCount"} <= first_member_as_written(head).keys()


RENDER = Handlers(
    json_keys=r'"(pId|qId|matches)"', read_matches=read_render_matches, is_ours=_is_ours
)
TABLE = Handlers(
    recognises=lambda probe: COLUMNS.header(probe.lines) is not None,
    read_matches=read_match_table,
)
