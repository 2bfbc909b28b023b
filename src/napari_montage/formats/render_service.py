"""Stacks and match collections of a Render web service. See ``docs/render.md``."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, combinations
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import msgspec

from ..core.errors import MontageError, Progress, count, silent
from ..core.sections import Sections, listed, name_of
from .files import MAX_COORDINATE, decode
from .listing import MatchList, TileList
from .point_matches import matches_of
from .render_tiles import SHARED, TILES, tiles_of
from .urls import is_url, public, split_login
from .web import Refused, excerpt, remember_login, request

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

    def _request(self, method: str, url: str, body: bytes | None = None) -> bytes:
        if self._login:
            remember_login(url, self._login)
        return request(method, url, body)

    def _get(self, url: str, shape: Any) -> Any:
        data = self._request("GET", url)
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
    """Reads the tiles of a stack."""

    def __init__(self, url: str) -> None:
        super().__init__(url, "stack")

    def z_values(self) -> list[float]:
        """List the sections in ascending order."""
        return sorted(self._get(f"{self.url}/zValues", list[float]))

    def chosen(self, sections: Sections | None) -> list[float]:
        """List some sections, or all, and refuse if that leaves none."""
        if sections is not None:
            lows, highs = zip(*sections.ranges, strict=True)
            ends = {"minZ": min(lows), "maxZ": max(highs)}
            query = urlencode({k: name_of(z) for k, z in ends.items() if abs(z) <= MAX_COORDINATE})
            near = self._get(f"{self.url}/zValues?{query}", list[float])
            if found := [z for z, held in zip(near, sections.hold(near), strict=True) if held]:
                return sorted(found)
        if not (every := self.z_values()):
            raise MontageError(f"{self.url}: the stack holds no tiles.")
        if sections is None:
            return every
        return [z for z, held in zip(every, sections.among(every, self.url), strict=True) if held]

    def tiles(self, z_values: Sequence[float], progress: Progress = silent) -> TileList:
        """Read some sections. Their tiles still refer to the shared transforms."""

        def sections() -> Iterator[dict[str, msgspec.Raw]]:
            for number, z in enumerate(z_values):
                progress("Reading tiles", number / len(z_values))
                yield self._get(f"{self.url}/z/{name_of(z)}/resolvedTiles", dict[str, msgspec.Raw])

        return tiles_of(self.url, sections())

    def version(self) -> dict[str, Any]:
        """Give the current version, which holds ``stackResolutionX``, ``Y`` and ``Z`` if known."""
        return self._get(self.url, _Metadata).current_version or {}

    def _metadata(self) -> _Metadata | None:
        try:
            return self._get(self.url, _Metadata)
        except Refused as error:
            if error.status != 404:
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

    def _pairs(self, *route: str) -> list[msgspec.Raw]:
        if unsafe := {"", ".", ".."}.intersection(route):
            raise MontageError(f"{self.url}: a URL cannot name the group {unsafe.pop()!r}.")
        path = "/".join(quote(part, safe="", errors="replace") for part in route)
        return self._get(f"{self.url}/group/{path}", list[msgspec.Raw])


def _stacks(sources: Sequence[str]) -> list[Stack]:
    return [Stack(url) for url in sources if is_url(url) and _route("stack", public(url))]


def _check(target: Stack, sources: Sequence[str], overwrite: bool) -> dict[str, Any] | None:
    """Give the version with which to create the target, or None if it exists."""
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
        return (source and source.current_version) or {}
    if namesakes:  # One server can have many addresses.
        raise MontageError(
            f"{target.url} may be the source stack, {namesakes[0].url}, under another address. "
            "Choose another name."
        )
    if not overwrite:
        raise MontageError(
            f"{target.url}: the stack exists. Choose another name, or ask to overwrite it."
        )
    if existing.state not in ("LOADING", "COMPLETE"):
        raise MontageError(f"{target.url}: the stack is {existing.state}. Choose another name.")
    return None


def check_new_stack(url: str, sources: Sequence[str], overwrite: bool) -> None:
    """Refuse a source stack, and any other that exists unless ``overwrite``. Nothing is written."""
    _check(Stack(url), sources, overwrite)


def write_stack(
    url: str, collections: Iterable[dict[str, Any]], sources: Sequence[str], overwrite: bool
) -> None:
    """Write sections to a stack, and complete it.

    Parameters
    ----------
    collections
        A resolved collection for each section, taken one at a time. One without tiles may have
        a key ``z``, to empty that section of an existing stack.
    sources
        The paths and URLs that were read. A new stack gets the version of the first stack.
    overwrite
        Allow an existing stack. The sections given replace its own, and the others stay.
    """
    target, sections = Stack(url), (_encoded(url, collection) for collection in collections)
    _check(target, sources, overwrite)
    if (first := next(sections, None)) is None:
        raise MontageError(f"{target.url}: there are no tiles to write.")
    version = _check(target, sources, overwrite)  # The first section may have taken long.
    stack, is_new = target.url, version is not None
    written: dict[float, None] = {}
    state = "may have been created, empty" if is_new else "may be LOADING, with its old tiles"
    try:
        if is_new:
            target._request("POST", stack, json.dumps(version).encode())
        else:
            target._request("PUT", f"{stack}/state/LOADING")
        state = _loading(written, ())
        for z_values, body in chain([first], sections):
            state = _loading(written, z_values)
            for z in () if is_new else (z for z in z_values if z not in written):
                target._request("DELETE", f"{stack}/z/{name_of(z)}")  # A PUT only adds tiles.
            if body:
                target._request("PUT", f"{stack}/resolvedTiles?deriveData=true", body)
            written |= dict.fromkeys(z_values)
            state = _loading(written, ())
        state = "has all its tiles, but may still be LOADING"
        target._request("PUT", f"{stack}/state/COMPLETE")
    except BaseException as error:
        advice = f"The stack {stack} {state}. To finish it, run again and ask to overwrite it."
        if isinstance(error, MontageError):
            raise MontageError(f"{error} {advice}") from None
        error.add_note(advice)
        raise


def _loading(written: dict[float, None], unsure: Sequence[float]) -> str:
    state = f"was left LOADING, with {count(len(written), 'section')} written"
    return state + (f"; section {listed(unsure)} may be missing or incomplete" if unsure else "")


def _encoded(url: str, collection: dict[str, Any]) -> tuple[list[float], bytes]:
    """Give the sections of a collection and its JSON, which is empty if it has no tiles."""
    specs = {
        name: decode(spec) if isinstance(spec, msgspec.Raw) else spec
        for name, spec in collection[TILES].items()
    }
    if not specs:
        return [collection["z"]] if "z" in collection else [], b""
    for name, spec in specs.items():
        if not isinstance(spec.get("z"), int | float):
            raise MontageError(f"{public(url)}, tile {name!r}: Render needs a z for every tile.")
    shared = {name: {**node, "id": name} for name, node in (collection.get(SHARED) or {}).items()}
    body = json.dumps({SHARED: shared, TILES: specs}, separators=(",", ":")).encode()
    return sorted({float(spec["z"]) for spec in specs.values()}), body
