"""Stacks and match collections of a Render web service. See ``docs/render.md``."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from http import HTTPStatus
from itertools import chain, combinations, islice
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import msgspec

from napari_montage.core.errors import MontageError, Progress, WouldReplace, count, silent
from napari_montage.core.layout.sections import Sections, listed, name_of
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.formats.base.json_text import decode
from napari_montage.formats.base.listing import MatchList, TileList
from napari_montage.formats.base.urls import is_url, public, split_login
from napari_montage.formats.base.web import Refused, excerpt, remember_login, request
from napari_montage.formats.matches.point_matches import matches_of

from .boxes import Bounds, Resolved, by_boxes, is_too_many
from .replacing import AGAIN, NewSection, advising, replace_sections
from .resolution import own_resolution, resolution_in
from .tile_specs import SHARED, TILES, tiles_of
from .transforms import Node

__all__ = ["Collection", "Stack", "check_new_stack", "is_url", "write_stack"]

_ROUTES = {
    "stack": "/owner/OWNER/project/PROJECT/stack/STACK",
    "match collection": "/owner/OWNER/matchCollection/COLLECTION",
}
_LOOPBACK = r"(.+\.)?localhost|127(\.\d+){1,3}|::1?|0\.0\.0\.0"


def _route(kind: str, url: str) -> re.Match[str] | None:
    names = re.sub(r"(?<=/)[A-Z]+", "([^/]+)", _ROUTES[kind])
    return re.fullmatch(rf"(https?://[^/]+(?:/.*)?){names}", url)


class _Resource:
    """Something that Render holds. ``url`` has no login, and so may be shown and saved."""

    def __init__(self, url: str, kind: str) -> None:
        self.url, (rest, login) = public(url), split_login(url)
        if re.search(r"[/?#]", login):
            raise MontageError(f"{self.url}: in a login, write / as %2F, ? as %3F and # as %23.")
        if not (route := _route(kind, self.url)) or re.search(r"[?#]", rest):
            other = next((k for k in _ROUTES if k != kind and _route(k, self.url)), None)
            raise MontageError(
                f"{self.url}: this is {f'a {other}, not' if other else 'not the URL of'} a "
                f"{kind}. Write http://HOST:PORT/render-ws/v1{_ROUTES[kind]}, with no query."
            )
        self._base, *names = route.groups()
        for name in names:
            if not re.fullmatch(r"[A-Za-z0-9]+(_[A-Za-z0-9]+)*", name):
                raise MontageError(
                    f"{self.url}: Render does not allow the name {name!r}. "
                    "Use letters and digits, joined by single underscores."
                )
        try:
            parts = urlsplit(self.url)
            port = parts.port or {"http": 80, "https": 443}[parts.scheme]
        except ValueError:
            raise MontageError(f"{self.url}: the host or the port is not valid.") from None
        host = (parts.hostname or "").rstrip(".")
        self._server = ("localhost" if re.fullmatch(_LOOPBACK, host) else host, port)
        self._names = [name.lower() for name in names]
        self._login = login

    def url_of(self, *route: str) -> str:
        """Give the URL of a part, whose names may hold any character."""
        if unsafe := {"", ".", ".."}.intersection(route):
            raise MontageError(f"{self.url}: a URL cannot name the {route[0]} {unsafe.pop()!r}.")
        return "/".join([self.url, *(quote(part, safe="", errors="replace") for part in route)])

    def _request(self, method: str, url: str, body: bytes | None = None) -> bytes:
        if self._login:
            remember_login(url, self._login)
        return request(method, url, body)

    def _get(self, url: str, shape: Any) -> Any:
        return self._decoded(url, self._request("GET", url), shape)

    @staticmethod
    def _decoded(url: str, data: bytes, shape: Any) -> Any:
        try:
            return msgspec.json.decode(data, type=shape)
        except (msgspec.DecodeError, RecursionError, UnicodeError):
            raise MontageError(
                f"{public(url)}: the answer is not Render's JSON, or is cut short. "
                f"It begins {excerpt(data[:200])}."
            ) from None


class _Metadata(msgspec.Struct, rename="camel"):
    state: str
    current_version: dict[str, Any] | None = None


class Stack(_Resource):
    """Reads and writes the tiles of a stack."""

    def __init__(self, url: str) -> None:
        super().__init__(url, "stack")
        self._not_chosen: list[float] = []

    def z_values(self) -> list[float]:
        """List the sections in ascending order."""
        return sorted(self._get(f"{self.url}/zValues", list[float]))

    def chosen(self, sections: Sections | None) -> list[float]:
        """List some sections, or all, and refuse if that leaves none. `tiles` names the rest."""
        if not (every := self.z_values()):
            raise MontageError(f"{self.url}: the stack holds no tiles.")
        held = [True] * len(every) if sections is None else sections.among(every, self.url)
        self._not_chosen = [z for z, keep in zip(every, held, strict=True) if not keep]
        return [z for z, keep in zip(every, held, strict=True) if keep]

    def tiles(self, z_values: Sequence[float], progress: Progress = silent) -> TileList:
        """Read some sections. Their tiles still refer to the shared transforms."""
        missed: list[str] = []

        def sections() -> Iterator[dict[str, msgspec.Raw]]:
            for number, z in enumerate(z_values):
                progress("Reading tiles", number / len(z_values))
                collection, absent = self.section(z)
                missed.extend(absent)
                yield collection

        listing = tiles_of(self.url, sections(), self.version())
        if missed:
            text = (
                f"{count(len(missed), 'tile')} could not be read ({some_names(missed)}): Render "
                "hands out a section of over 50,000 tiles only by boxes, and no box held them."
            )
            listing.omissions.append(
                Omission(kind="tile", number=len(missed), text=text, names=tuple(missed))
            )
        if rest := self._not_chosen:
            text = f"Left out {count(len(rest), 'section')} of the stack, as asked: {listed(rest)}."
            names = tuple(map(name_of, rest))
            listing.omissions.append(
                Omission(kind="section", number=len(rest), text=text, names=names, asked=True)
            )
        return listing

    def section(self, z: float) -> tuple[dict[str, msgspec.Raw], list[str]]:
        """Give the resolved collection of a section, and the ids of any tiles that it lacks."""
        at = name_of(z)
        try:
            return self._get(self.url_of("z", at, "resolvedTiles"), dict[str, msgspec.Raw]), []
        except Refused as error:
            if not is_too_many(error):
                raise

        def fetch(box: dict[str, float]) -> Resolved:
            query = urlencode({"minZ": at, "maxZ": at, **box})
            return self._get(f"{self.url}/resolvedTiles?{query}", Resolved)

        bounds = self._get(self.url_of("z", at, "tileBounds"), list[Bounds])
        whole = by_boxes(bounds, fetch)
        members = {SHARED: whole.shared, TILES: whole.tiles}
        return (
            {key: msgspec.Raw(msgspec.json.encode(value)) for key, value in members.items()},
            [each.tile_id for each in bounds if each.tile_id not in whole.tiles],
        )

    def tile_ids(self) -> list[str]:
        """List the tiles of all sections. Some servers put the ids in single quotes."""
        text = self._request("GET", f"{self.url}/tileIds").decode(errors="replace").strip()
        if text.startswith("['"):
            return text[2:-2].split("','")
        return self._decoded(f"{self.url}/tileIds", text.encode(), list[str])

    def find(self, kind: str, name: str) -> Node | None:
        """Give the ``"tile"`` or the shared ``"transform"`` of an id, if the stack has one."""
        try:
            return self._get(self.url_of(kind, name), Node)
        except Refused as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
        return None

    def set_state(self, state: str) -> None:
        """Make the stack ``LOADING``, so that it can be changed, or ``COMPLETE``."""
        self._request("PUT", self.url_of("state", state))

    def put_tiles(self, collection: bytes) -> None:
        """Add tiles and shared transforms, in place of those of the same ids."""
        self._request("PUT", f"{self.url}/resolvedTiles?deriveData=true", collection)

    def delete(self, kind: str, name: str) -> None:
        """Delete a ``"tile"``, or the section at a ``"z"``."""
        self._request("DELETE", self.url_of(kind, name))

    def version(self) -> dict[str, Any]:
        """Give the current version, which holds ``stackResolutionX``, ``Y`` and ``Z`` if known."""
        return self._get(self.url, _Metadata).current_version or {}

    def _metadata(self) -> _Metadata | None:
        try:
            return self._get(self.url, _Metadata)
        except Refused as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
        self._get(f"{self._base}/owners", list[str])  # Any web server can say 404.
        return None


class _Groups(msgspec.Struct, rename="camel", gc=False):
    p_group_id: str
    q_group_id: str


class Collection(_Resource):
    """Reads point matches. A group is the ``sectionId`` of some tiles."""

    def __init__(self, url: str) -> None:
        super().__init__(url, "match collection")

    def groups(self) -> list[str]:
        """List the groups that have matches."""
        return self._get(f"{self.url}/groupIds", list[str])

    def within(self, group: str) -> MatchList:
        """Read the matches among the tiles of a group."""
        return matches_of(self.url, self._pairs(group, "matchesWithinGroup"))

    def between(self, g1: str, g2: str) -> MatchList:
        """Read the matches that join two groups."""
        return matches_of(self.url, self._pairs(g1, "matchesWith", g2))

    def outside(self, group: str) -> MatchList:
        """Read the matches that join a group to any other."""
        return matches_of(self.url, self._pairs(group, "matchesOutsideGroup"))

    def among(self, groups: Iterable[str], progress: Progress = silent) -> MatchList:
        """Read the matches within and between some groups, each once."""
        names, pairs = dict.fromkeys(groups), []
        few = len(names) <= 3  # Asking for every two of them then takes no more requests.
        for number, group in enumerate(names):
            progress("Reading matches", number / len(names))
            pairs += self._pairs(group, "matchesWithinGroup")
            for pair in () if few else self._pairs(group, "matchesOutsideGroup"):
                try:
                    ends = msgspec.json.decode(pair, type=_Groups)
                except (msgspec.DecodeError, UnicodeError) as error:
                    raise MontageError(
                        f"{self.url}, group {group!r}: not a Render point match ({error})."
                    ) from None
                if ends.p_group_id == group and ends.q_group_id in names:
                    pairs.append(pair.copy())  # A view would keep the whole answer in memory.
        for first, second in combinations(names, 2) if few else ():
            pairs += self._pairs(first, "matchesWith", second)
        return matches_of(self.url, pairs)

    def left_out(self, groups: Iterable[str]) -> list[Omission]:
        """Name the groups whose matches `among` does not read for tiles of some groups.

        They belong to sections that were not given, unless they spell the number of one that
        was in another way, as ``7`` does ``7.0``. The entries count groups, as Render cannot
        count matches without sending them.
        """
        ours = set(groups)
        numbers = set(map(_number, ours)) - {None}
        others = [group for group in self.groups() if group not in ours]
        misspelled = [group for group in others if _number(group) in numbers]
        others = [group for group in others if _number(group) not in numbers]
        causes = (
            (others, True, "no tile that was read is in them"),
            (misspelled, False, "the tiles' layout.sectionId spells the same number differently"),
        )
        return [
            Omission(
                kind="match",
                number=len(names),
                text=f"The matches of {count(len(names), 'group')} of the collection are not read "
                f"({some_names([repr(name) for name in names])}), as {why}.",
                names=tuple(names),
                asked=asked,
            )
            for names, asked, why in causes
            if names
        ]

    def _pairs(self, *route: str) -> list[msgspec.Raw]:
        return self._get(self.url_of("group", *route), list[msgspec.Raw])


def _number(group: str) -> float | None:
    return float(group) if re.fullmatch(r"-?\d+(\.\d*)?", group) else None


def _stacks(sources: Sequence[str]) -> list[Stack]:
    return [Stack(url) for url in sources if is_url(url) and _route("stack", public(url))]


def _check(target: Stack, sources: Sequence[str], *, overwrite: bool) -> _Metadata | Node:
    """Describe the target if it exists; else give what it inherits from the first source."""
    stacks = _stacks(sources)
    namesakes = [stack for stack in stacks if stack._names == target._names]
    if any(stack._server == target._server for stack in namesakes):
        raise MontageError(
            f"{target.url} is the source stack, which is never written to. Choose another name."
        )
    if (existing := target._metadata()) is None:
        try:
            source = stacks[0]._metadata() if stacks else None
        except MontageError as error:
            raise MontageError(f"{error} A new stack needs the version of its source.") from None
        version = (source and source.current_version) or {}
        # The rest tells of the source alone, such as where pictures of its alignment are kept.
        mipmaps = version.get("mipmapPathBuilder")
        return {**resolution_in(version), **({"mipmapPathBuilder": mipmaps} if mipmaps else {})}
    if namesakes:  # One server can have many addresses.
        raise MontageError(
            f"{target.url} may be the source stack, {namesakes[0].url}, under another address. "
            "Choose another name."
        )
    if not overwrite:
        raise WouldReplace(
            f"{target.url}: the stack exists. Choose another name, or ask to overwrite it."
        )
    if existing.state not in ("LOADING", "COMPLETE"):
        raise MontageError(f"{target.url}: the stack is {existing.state}. Choose another name.")
    return existing


def check_new_stack(url: str, sources: Sequence[str], *, overwrite: bool) -> None:
    """Refuse a source stack, and any other that exists unless ``overwrite``. Nothing is written."""
    _check(Stack(url), sources, overwrite=overwrite)


def write_stack(
    url: str, collections: Iterable[dict[str, Any]], sources: Sequence[str], *, overwrite: bool
) -> list[str]:
    """Write sections to a stack, and complete it.

    Parameters
    ----------
    collections
        A resolved collection for each section, taken one at a time. One without tiles may have
        a key ``z``, to empty that section of an existing stack. The first may have the keys of
        a stack's resolution.
    sources
        The paths and URLs that were read. A new stack gets the resolution and the
        ``mipmapPathBuilder`` of the first stack among them.
    overwrite
        Allow an existing stack. The sections given replace its own, and the others stay.

    Returns
    -------
    list of str
        What the user should know about the stack, if anything.
    """
    target, rest = Stack(url), iter(collections)
    _check(target, sources, overwrite=overwrite)
    if (first := next(rest, None)) is None:
        raise MontageError(f"{target.url}: there are no tiles to write.")
    found = _check(target, sources, overwrite=overwrite)  # The first section may have taken long.
    sections = (each for c in chain([first], rest) for each in _sections_of(target.url, c))
    if not isinstance(found, _Metadata):
        _create(target, resolution_in(first), found, sections)
        return []
    replace_sections(target, found.state, sections)
    if boxes := (found.current_version or {}).get("materializedBoxRootPath"):
        return [
            f"The stack names pictures of its former tiles in {boxes} (materializedBoxRootPath). "
            "Viewers show those until they are made again."
        ]
    return []


def _create(
    target: Stack, resolution: Node, inherited: Node, sections: Iterator[NewSection]
) -> None:
    first = list(islice(sections, 1))  # A fault in it leaves no empty stack behind.
    spec: Node = next((spec for section in first for spec in section.tiles.values()), {})
    version = {**own_resolution(spec), **resolution, **inherited}
    advice = [f"The stack {target.url} may have been created, empty.", AGAIN]

    def loading(done: int) -> str:
        return f"The stack {target.url} was left LOADING, with {count(done, 'section')} written"

    with advising(advice):
        target._request("POST", target.url, json.dumps(version).encode())
        for done, section in enumerate(chain(first, sections)):
            advice[0] = f"{loading(done)}; section {name_of(section.z)} may be missing or partial."
            if section.tiles:
                target.put_tiles(section.encoded())
            advice[0] = f"{loading(done + 1)}."
        advice[0] = f"The stack {target.url} has all its tiles, but may still be LOADING."
        target.set_state("COMPLETE")


def _sections_of(url: str, collection: dict[str, Any]) -> list[NewSection]:
    by_z: dict[float, dict[str, Node]] = {collection["z"]: {}} if "z" in collection else {}
    for name, member in collection[TILES].items():
        spec = decode(member) if isinstance(member, msgspec.Raw) else member
        if not isinstance(spec.get("z"), int | float):
            raise MontageError(f"{url}, tile {name!r}: Render needs a z for every tile.")
        by_z.setdefault(float(spec["z"]), {})[name] = spec
    shared = {name: {**node, "id": name} for name, node in (collection.get(SHARED) or {}).items()}
    return [NewSection(z=z, tiles=by_z[z], shared=shared) for z in sorted(by_z)]
