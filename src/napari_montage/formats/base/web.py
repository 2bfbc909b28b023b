"""HTTP requests that end: with timeouts, few retries and no redirects."""

from __future__ import annotations

import base64
import html
import math
import os
import re
import time
from http import HTTPStatus
from typing import TYPE_CHECKING
from urllib.parse import unquote_to_bytes, urlsplit

from napari_montage._version import __version__
from napari_montage.core.errors import MontageError

from .files import MAX_FILE_BYTES, cause
from .urls import is_url, public, scrubbed, split_login

if TYPE_CHECKING:
    from urllib3 import BaseHTTPResponse, PoolManager

PAUSES = (0.5, 2.0)
"""Seconds before the second and the third attempt."""
TIMEOUT_VARIABLE = "NAPARI_MONTAGE_TIMEOUT"
_TIMEOUT = 60.0
"""Seconds. Render may take most of a minute to gather a large section."""
_CONNECT_TIMEOUT = 10.0
"""Seconds. A server that is up accepts a connection at once."""
_LONGEST_TIMEOUT = 86_400
"""A day. Far longer ones overflow the system's timers."""
_SUCCESSES, _REDIRECTS = range(200, 300), range(300, 400)
_EXCERPT_LETTERS = 400
"""Enough of an answer to show the cause."""
_EXCERPT_BYTES = 20_000
"""An error page has its styles and scripts before its words."""
_PATIENCE = 30
"""A write, or a whole download, may take so many timeouts: Render builds indexes meanwhile."""
_PASSING = (429, 500, 502, 503, 504)
"""The statuses of a server that is busy or restarting, and worth asking again."""

_logins: dict[tuple[str, str], str] = {}


class Refused(MontageError):
    """The server answered with an error."""

    status: int


def remember_login(url: str, login: str) -> None:
    """Send ``user:password`` to this server from now on. It is kept in memory only."""
    _logins[_server(url)] = _basic(login)


def _basic(login: str) -> str:
    pair = unquote_to_bytes(os.fsencode(login if ":" in login else login + ":"))
    return "Basic " + base64.b64encode(pair).decode()


def _server(url: str) -> tuple[str, str]:
    parts = urlsplit(url)
    return parts.scheme, parts.netloc.lower()


def request(method: str, url: str, body: bytes | None = None) -> bytes:
    """Give the body of a successful answer. A write is repeated only if it was never sent."""
    from urllib3.exceptions import HTTPError

    timeout, reading = _timeout(), method == "GET"
    wait = timeout if reading else timeout * _PATIENCE
    proxy = _proxy(url)
    for attempt, pause in enumerate((*PAUSES, None), 1):
        status = 0
        try:
            status, data = _exchange(method, url, body, proxy, timeout, wait=wait)
        except (HTTPError, OSError) as error:
            why, again = _breakdown(error, reading=reading, wait=wait)
        else:
            if status in _SUCCESSES:
                return data
            why, again = _refusal(status, data), reading and status in _PASSING
        if pause is None or not again:
            if attempt > 1:
                why += f" (tried {attempt} times)"
            break
        time.sleep(pause)
    place = public(url) + (f", through the proxy {public(proxy)}" if proxy else "")
    message = f"{place}: {'' if reading else f'{method} failed: '}{why}."
    if not status:
        raise MontageError(message)
    refused = Refused(message)
    refused.status = status
    raise refused


def _timeout() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE) or _TIMEOUT
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds <= _LONGEST_TIMEOUT:
        raise MontageError(
            f"{TIMEOUT_VARIABLE} is {text!r}; it must be seconds, up to {_LONGEST_TIMEOUT}."
        )
    return seconds


def _proxy(url: str) -> str | None:
    """Give the proxy that the environment, or else the system, names for a URL."""
    from urllib.request import getproxies, proxy_bypass

    scheme, host = _server(url)
    proxies = getproxies()
    if not (proxy := proxies.get(scheme) or proxies.get("all")) or proxy_bypass(host):
        return None
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    if not is_url(proxy):
        raise MontageError(
            f"{public(url)}: only HTTP and HTTPS proxies can be used. Name one in "
            f"{scheme.upper()}_PROXY, or add this host to NO_PROXY."
        )
    return proxy


def _connections(proxy: str | None) -> PoolManager:
    import urllib3

    if proxy is None:
        return urllib3.PoolManager()
    address, login = split_login(proxy)
    headers = {"Proxy-Authorization": _basic(login)} if login else None
    return urllib3.ProxyManager(address, proxy_headers=headers)


def _exchange(
    method: str, url: str, body: bytes | None, proxy: str | None, timeout: float, *, wait: float
) -> tuple[int, bytes]:
    """Use a connection once, so that no write is sent down one that the server has given up."""
    import urllib3

    headers = {
        "Accept": "application/json, */*;q=0.1",
        "Accept-Encoding": "gzip",
        "Content-Type": "application/json",
        "User-Agent": f"napari-montage/{__version__}",
    }
    if login := _logins.get(_server(url)):
        headers["Authorization"] = login
    # urllib3 sends the whole body under the timeout for connecting.
    connect = wait if body else min(timeout, _CONNECT_TIMEOUT)
    with (
        _connections(proxy) as connections,
        connections.urlopen(
            method,
            url,
            body=body,
            headers=headers,
            timeout=urllib3.Timeout(connect=connect, read=wait),
            retries=False,
            redirect=False,
            preload_content=False,
        ) as response,
    ):
        if response.status in _REDIRECTS:
            return response.status, response.headers.get("Location", "").encode()
        return response.status, _download(response, url, timeout * _PATIENCE)


def _download(response: BaseHTTPResponse, url: str, seconds: float) -> bytes:
    parts, size, deadline = [], 0, time.monotonic() + seconds
    while part := response.read1(2**20):
        parts.append(part)
        size += len(part)
        if size > MAX_FILE_BYTES:
            raise MontageError(f"{public(url)}: the answer is over {MAX_FILE_BYTES >> 30} GB.")
        if time.monotonic() > deadline:
            raise MontageError(
                f"{public(url)}: the answer is not complete after {seconds:g} s; "
                f"{TIMEOUT_VARIABLE} allows more time."
            )
    return b"".join(parts)


def _breakdown(error: Exception, *, reading: bool, wait: float) -> tuple[str, bool]:
    """Say why there is no answer, and whether to try again."""
    from urllib3 import exceptions

    if isinstance(error, exceptions.ProxyError):
        error = error.original_error
        if str(error).startswith("Tunnel connection failed"):
            return f"the proxy refuses: {excerpt(str(error).encode())}", False
    if isinstance(error, exceptions.NewConnectionError):
        return f"cannot connect: {cause(error.__cause__ or error)}", True
    if isinstance(error, exceptions.ConnectTimeoutError):
        return "cannot connect: timed out", True
    reasons = (error, *error.args)  # A body that could not be sent in time is a `ProtocolError`.
    if any(isinstance(reason, exceptions.TimeoutError | TimeoutError) for reason in reasons):
        return f"no answer in {wait:g} s; {TIMEOUT_VARIABLE} allows more time", reading
    if isinstance(error, exceptions.SSLError):
        return f"no secure connection: {error}", False
    if isinstance(error, exceptions.LocationValueError):
        return "the host name is not valid", False
    return "the connection broke before the answer was complete", reading


def _refusal(status: int, data: bytes) -> str:
    if status in _REDIRECTS:
        return f"the server redirects to {excerpt(data)}, and redirects are not followed"
    answer = f"the server answered {status}: {excerpt(data)}"
    if status == HTTPStatus.UNAUTHORIZED:
        return f"{answer}. A login goes into the URL: https://USER:PASSWORD@HOST/…"
    return answer


def excerpt(data: bytes) -> str:
    """Quote the beginning of an answer as one line of plain text."""
    text = data[:_EXCERPT_BYTES].decode(errors="replace")
    if text.lstrip().startswith("<"):
        text = html.unescape(re.sub(r"(?is)<(style|script)\b.*?</\1>|<[^<>]*>", " ", text))
    text = scrubbed(" ".join("".join(c if c.isprintable() else " " for c in text).split()))
    if len(text) > _EXCERPT_LETTERS:
        text = text[:_EXCERPT_LETTERS] + "…"
    return f'"{text}"'
