"""Tell URLs from paths, and keep their secrets out of messages and files."""

from __future__ import annotations

import os
import re

_START = r"(?i)(https?):/+"  # A `Path` makes one slash of two.


def is_url(source: object) -> bool:
    """Say whether something is an HTTP or HTTPS address."""
    return isinstance(source, str | os.PathLike) and bool(re.match(_START, str(source).strip()))


def split_login(url: object) -> tuple[str, str]:
    """Give a URL without its ``user:password``, and that. Both may be malformed."""
    text = str(url).strip()
    if not (start := re.match(_START, text)):
        return "", ""
    login, _, rest = text[start.end() :].rpartition("@")
    return f"{start[1].lower()}://{rest}", login


def public(source: object) -> str:
    """Spell a URL without its login and its query, or a path as it is."""
    if not is_url(source):
        return str(source)
    url, login = split_login(source)
    if "?" in login:  # The @ may be part of a query.
        return url[: url.index("//")] + "//…"
    return re.split(r"[?#]", url)[0].rstrip("/")


def scrubbed(text: str) -> str:
    """Make every URL in a text `public`."""
    return re.sub(_START + r"[^\s'\"]+", lambda found: public(found[0]), text)
