"""A loopback stand-in for the Render web service, with the habits that trip up its clients."""

import json
import re
import threading
from collections import namedtuple
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

Request = namedtuple("Request", "method path body headers")
TILES, SHARED = "tileIdToSpecMap", "transformIdToSpecMap"
_BOX = ("minX", "minY", "maxX", "maxY")
_TRANSITIONS = {
    "LOADING": {"COMPLETE"},
    "OFFLINE": {"COMPLETE"},
    "READ_ONLY": {"COMPLETE", "OFFLINE"},
    "COMPLETE": {"LOADING", "READ_ONLY", "OFFLINE"},
}


class Refusal(Exception):
    """A status and its text."""


@dataclass
class StoredStack:
    version: dict
    state: str = "LOADING"
    version_number: int = 0
    tiles: dict = field(default_factory=dict)
    shared: dict = field(default_factory=dict)


@dataclass
class Fault:
    how: str
    method: str
    pattern: str
    times: float
    after: int
    answer: tuple = ()


def _need(condition, status, text):
    if not condition:
        raise Refusal(status, text)


def _refs(node):
    return set(re.findall(r'"refId": "([^"]*)"', json.dumps(node)))


def _box(spec):
    """Give the stated box of a tile, or else the one that the shift of its last affine gives."""
    if "minX" in spec:
        return {key: spec[key] for key in _BOX}
    x, y = map(float, spec["transforms"]["specList"][-1]["dataString"].split()[-2:])
    return dict(zip(_BOX, (x, y, x + spec["width"], y + spec["height"]), strict=True))


def _reaches(spec, query):
    """Say whether a tile has a part in a box, of which any side may be open."""
    if not float(query.get("minZ", "-inf")) <= spec["z"] <= float(query.get("maxZ", "inf")):
        return False
    box = _box(spec)
    return all(
        box[high] is not None
        and box[high] >= float(query.get(low, "-inf"))
        and box[low] <= float(query.get(high, "inf"))
        for low, high in (("minX", "maxX"), ("minY", "maxY"))
    )


def _content(source):
    return json.loads(source.read_text() if isinstance(source, Path) else json.dumps(source))


class RenderServer:
    """Serves while in a ``with`` block.

    ``stacks`` is keyed by (owner, project, name), ``collections`` by (owner, name), and
    ``requests`` lists what was asked. If ``login`` is set, it is the required Authorization.
    A request for more than ``most_tiles`` is refused.
    """

    def __init__(self):
        self.stacks, self.collections, self.requests, self.login = {}, {}, [], None
        self.most_tiles, self.pause_before_body = 50_001, 0.0
        self._faults, self._lock, self._closing = [], threading.Lock(), threading.Event()

    def __enter__(self):
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._http.render, self._http.daemon_threads = self, False
        self.port = self._http.server_port
        self.base = f"http://127.0.0.1:{self.port}/render-ws/v1"
        self._thread = threading.Thread(target=self._http.serve_forever, args=(0.01,))
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._http.shutdown()
        self._http.server_close()
        self._thread.join()

    def stack_url(self, name, owner="lab", project="brain"):
        return f"{self.base}/owner/{owner}/project/{project}/stack/{name}"

    def collection_url(self, name, owner="lab"):
        return f"{self.base}/owner/{owner}/matchCollection/{name}"

    def stack(self, name, owner="lab", project="brain"):
        return self.stacks[owner, project, name]

    def add_stack(self, name, tiles, version=None, state="COMPLETE"):
        """Store a list of specs or a resolved collection, or a file of either. Give its URL."""
        tiles = _content(tiles)
        if isinstance(tiles, list):
            tiles = {TILES: {spec["tileId"]: spec for spec in tiles}}
        self.stacks["lab", "brain", name] = StoredStack(
            version or {}, state, 0, tiles[TILES], tiles.get(SHARED, {})
        )
        return self.stack_url(name)

    def add_matches(self, name, pairs):
        """Store a list of pairs, or a file of them. Give the collection's URL."""
        self._put_matches(("lab", name), _content(pairs))
        return self.collection_url(name)

    @property
    def writes(self):
        return [(r.method, r.path) for r in self.requests if r.method != "GET"]

    def asked(self, method, pattern):
        return sum(r.method == method and bool(re.search(pattern, r.path)) for r in self.requests)

    def fail(self, method, pattern, status=500, text="failed", times=1e9, after=0, headers=None):
        """Answer the requests whose path matches with a text, sparing the first ``after``."""
        answer = (status, text, headers or {})
        self._faults.append(Fault("fail", method, pattern, times, after, answer))

    def stall(self, method, pattern, times=1e9, after=0):
        """Never answer them."""
        self._faults.append(Fault("stall", method, pattern, times, after))

    def drop(self, method, pattern, times=1e9, after=0):
        """Carry them out, but hang up without an answer."""
        self._faults.append(Fault("drop", method, pattern, times, after))

    def halve(self, method, pattern, times=1e9, after=0):
        """Store half of their tiles, and then fail: a write of many tiles is not atomic."""
        self._faults.append(Fault("halve", method, pattern, times, after))

    def cut(self, method, pattern, times=1e9, after=0):
        """Hang up halfway through the answer."""
        self._faults.append(Fault("cut", method, pattern, times, after))

    def trickle(self, method, pattern, times=1e9, after=0):
        """Send the answer a byte at a time, slowly."""
        self._faults.append(Fault("trickle", method, pattern, times, after))

    def mend(self):
        self._faults.clear()

    def _serve(self, request):
        """Give the kind of fault if any, the status, the text and the headers."""
        with self._lock:
            self.requests.append(request)
            fault = self._fault(request)
            how = fault and fault.how
            if how in ("fail", "stall"):
                return how, *(fault.answer or (0, "", {}))
            if how == "halve":
                content = json.loads(request.body)
                content[TILES] = dict(list(content[TILES].items())[::2])
                self._route(request._replace(body=json.dumps(content).encode()))
                return how, 500, "the database is full", {}
            try:
                _need(self.login in (None, request.headers.get("Authorization")), 401, "who?")
                content = self._route(request)
            except Refusal as refusal:
                return how, *refusal.args, {}
            if request.method == "GET":
                text = content if isinstance(content, str) else json.dumps(content)
                return how, 200, text, {"Content-Type": "application/json"}
            return how, 200 if request.method == "DELETE" else 201, "", {}

    def _fault(self, request):
        for fault in self._faults:
            if fault.method == request.method and re.search(fault.pattern, request.path):
                fault.after -= 1
                if -fault.times <= fault.after < 0:
                    return fault
        return None

    def _route(self, request):
        url, method = urlsplit(request.path), request.method
        parts = [unquote(part) for part in url.path.strip("/").split("/")]
        _need(parts[:2] == ["render-ws", "v1"], 404, "no such route")
        body = None
        if request.body:
            _need(request.headers.get("Content-Type") == "application/json", 415, "not JSON")
            body = json.loads(request.body)
        match parts[2:]:
            case ["owners"]:
                return sorted({owner for owner, _, _ in self.stacks})
            case ["owner", owner, "project", project, "stack", name, *rest]:
                key = owner, project, name
                for part in key:
                    _need(re.fullmatch(r"[A-Za-z0-9]+(_[A-Za-z0-9]+)*", part), 400, "bad name")
                if method == "POST" and not rest:
                    return self._post(key, body)
                _need(key in self.stacks, 404, f"stack with name '{name}' does not exist")
                query = dict(parse_qsl(url.query))
                if method == "GET":
                    return self._read_stack(key, rest, query)
                return self._change_stack(self.stacks[key], [method, *rest], query, body)
            case ["owner", owner, "matchCollection", name, "matches"] if method == "PUT":
                return self._put_matches((owner, name), body)
            case ["owner", owner, "matchCollection", name, *rest] if method == "GET":
                _need((owner, name) in self.collections, 404, f"collection '{name}' does not exist")
                return self._read_matches(self.collections[owner, name], rest)
        raise Refusal(404, "no such route")

    def _post(self, key, version):
        """On a stack that exists, this starts a new version and leaves the tiles."""
        _need(version is not None, 400, "no stack version provided")
        stack = self.stacks.setdefault(key, StoredStack(version, version_number=-1))
        _need(stack.state != "READ_ONLY", 400, "the stack is READ_ONLY")
        stack.version, stack.state = version, "LOADING"
        stack.version_number += 1

    def _read_stack(self, key, route, query):
        stack = self.stacks[key]
        match route:
            case []:
                return {
                    "stackId": dict(zip(("owner", "project", "stack"), key, strict=True)),
                    "state": stack.state,
                    "currentVersionNumber": stack.version_number,
                    "currentVersion": stack.version,
                }
            case ["zValues"]:
                low, high = float(query.get("minZ", "-inf")), float(query.get("maxZ", "inf"))
                return sorted(
                    {float(s["z"]) for s in stack.tiles.values() if low <= s["z"] <= high}
                )
            case ["z", z, "resolvedTiles"]:
                return self._resolved(stack, lambda spec: spec["z"] == float(z))
            case ["resolvedTiles"]:
                return self._resolved(stack, lambda spec: _reaches(spec, query))
            case ["z", z, "tileBounds"]:
                specs = (spec for spec in stack.tiles.values() if spec["z"] == float(z))
                return [{"tileId": spec["tileId"], "z": spec["z"], **_box(spec)} for spec in specs]
            case ["tileIds"]:  # Render writes this answer by hand, and it is not JSON.
                return "[" + ",".join(f"'{name}'" for name in sorted(stack.tiles)) + "]"
            case ["tile" | "transform" as kind, name]:
                held = stack.tiles if kind == "tile" else stack.shared
                _need(name in held, 404, f"{kind} spec with id '{name}' does not exist")
                return held[name]
        raise Refusal(404, "no such route")

    def _resolved(self, stack, wanted):
        tiles = {name: spec for name, spec in stack.tiles.items() if wanted(spec)}
        _need(tiles, 404, "no tile specifications found")
        too_broad = f"query too broad, over {self.most_tiles} tiles match"
        _need(len(tiles) <= self.most_tiles, 400, too_broad)
        shared = {}
        while more := (_refs([tiles, shared]) & stack.shared.keys()) - shared.keys():
            shared |= {name: stack.shared[name] for name in sorted(more)}
        return {SHARED: shared, TILES: tiles}

    def _change_stack(self, stack, route, query, body):
        loading, why = stack.state == "LOADING", f"the stack is {stack.state} but must be LOADING"
        match route:
            case ["PUT", "state", state]:
                allowed = state == stack.state or state in _TRANSITIONS[stack.state]
                _need(allowed, 400, f"a {stack.state} stack cannot become {state}")
                stack.state = state
                if state == "OFFLINE":
                    stack.tiles.clear()
            case ["PUT", "resolvedTiles"] | ["PUT", "z", _, "resolvedTiles"]:
                _need(loading, 500, why)
                tiles, shared = (body or {}).get(TILES), (body or {}).get(SHARED, {})
                _need(tiles, 400, "no tiles provided")
                _need(_refs(body) <= shared.keys(), 400, "a transform reference is unresolved")
                for spec in tiles.values():
                    _need(
                        "minX" in spec or query.get("deriveData") == "true", 400, "no bounding box"
                    )
                    _need(len(route) == 2 or spec["z"] == float(route[2]), 400, "wrong z")
                stack.tiles |= {spec["tileId"]: spec for spec in tiles.values()}
                stack.shared |= shared
            case ["DELETE", "tile", name]:
                _need(loading, 400, why)
                stack.tiles.pop(name, None)
            case ["DELETE", "z", z]:
                _need(loading, 400, why)
                stack.tiles = {name: s for name, s in stack.tiles.items() if s["z"] != float(z)}
            case _:
                raise Refusal(404, "no such route")

    def _put_matches(self, key, pairs):
        stored = self.collections.setdefault(key, {})
        for pair in pairs:
            p, q = ((pair[f"{end}GroupId"], pair[f"{end}Id"]) for end in "pq")
            points = pair["matches"]
            if q < p:
                p, q, points = q, p, {**points, "p": points["q"], "q": points["p"]}
            names = dict(zip(("pGroupId", "pId", "qGroupId", "qId"), p + q, strict=True))
            stored[p + q] = {**pair, **names, "matches": points}

    def _read_matches(self, stored, route):
        pairs = [({key[0], key[2]}, pair) for key, pair in stored.items()]
        match route:
            case ["groupIds"]:
                return sorted({group for groups, _ in pairs for group in groups})
            case ["group", group, "matchesWithinGroup"]:
                return [pair for groups, pair in pairs if groups == {group}]
            case ["group", group, "matchesOutsideGroup"]:
                return [pair for groups, pair in pairs if groups > {group}]
            case ["group", group, "matchesWith", other]:
                return [pair for groups, pair in pairs if groups == {group, other}]
        raise Refusal(404, "no such route")


class _Handler(BaseHTTPRequestHandler):
    def _handle(self):
        render = self.server.render
        if length := int(self.headers.get("Content-Length") or 0):
            render._closing.wait(render.pause_before_body)
        if len(body := self.rfile.read(length)) < length:
            return
        how, status, text, headers = render._serve(
            Request(self.command, self.path, body, self.headers)
        )
        if how == "stall":
            render._closing.wait()
        if how in ("stall", "drop"):
            return
        data = text.encode()
        with suppress(OSError):  # The client may have given up.
            self.send_response(status)
            usual = {"Content-Type": "text/plain", "Content-Length": len(data)}
            for name, value in (usual | headers).items():
                self.send_header(name, value)
            self.end_headers()
            while how == "trickle" and data and not render._closing.wait(0.01):
                self.wfile.write(data[:1])
                data = data[1:]
            self.wfile.write(data[: len(data) // 2] if how == "cut" else data)

    do_GET = do_PUT = do_POST = do_DELETE = _handle

    def log_message(self, *_):
        pass
