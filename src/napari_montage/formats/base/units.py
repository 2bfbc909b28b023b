"""Units of length and time, as headers and metadata spell them."""

from __future__ import annotations

import re
import unicodedata

PIXEL = 0.0
"""What `nanometres` gives for a pixel, whose length the unit does not tell."""
MAX_PIXEL_NM = 1e9
"""A stated pixel size of a metre or more is a placeholder."""


def _metric(*prefixes: str) -> list[str]:
    return [p + word for p in prefixes for word in ("meter", "meters", "metre", "metres")]


_SPELLINGS = {
    PIXEL: ["px", "pix", "pxl", "pixel", "pixels"],
    1e-3: ["pm", *_metric("pico")],
    0.1: ["a", "ang", "angstrom", "angstroms", "angstroem", "angstroems"],
    1.0: ["nm", *_metric("nano")],
    # "aμm" is what remains of µm once UTF-8 has been read as Windows-1252 and saved again.
    1e3: ["um", "μm", "μ", "aμm", "mum", "micron", "microns", *_metric("micro", "mikro")],
    1e6: ["mm", *_metric("milli")],
    1e7: ["cm", *_metric("centi")],
    2.54e7: ["in", "inch", "inches"],
    1e9: ["m", *_metric("")],
}
NANOMETRES = {name: length for length, names in _SPELLINGS.items() for name in names}
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "s": 1, "sec": 1, "second": 1}
_SECONDS |= {"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]")
_NO_UNIT = re.compile(
    r"\b(in(?= \S)|stage|image|global|absolute|left|top|corner|min|max|start|offset|pos|position"
    r"|coord|coordinate|index|number|no)\b"
)
"""Words that stand beside a unit, or in its place, and say nothing about it."""


def folded(text: str) -> str:
    """Drop case and accents, and make the two micro signs one."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def nanometres(unit: str) -> float | None:
    """Give the length of a unit, `PIXEL`, or None if it is unknown."""
    return NANOMETRES.get(folded(unit).strip(" .()[]{}"))


def seconds(unit: str) -> float:
    """Give the duration of a unit, or 0 if it is unknown."""
    return _SECONDS.get(folded(unit), 0.0)


def without_brackets(title: str) -> str:
    """Drop the part of a column's title that is in brackets."""
    return _BRACKETS.sub("", title)


def unit_in(title: str) -> str:
    """Find the unit in ``x (µm)``, ``x_um``, ``x in microns`` or ``StageXmm``; it may be unknown.

    A title that states none gives an empty text.
    """
    if bracket := _BRACKETS.search(title):
        rest = bracket[1]
        if nanometres(rest) is not None:
            return rest.strip()
        if rest := _NO_UNIT.sub("", rest.lower()).strip(" ,;-"):
            return rest
    words = re.sub(r"[\W_]+", " ", folded(without_brackets(title))).strip()
    if (glued := re.search(r"[xyz](?:pos|position)?(?:in)?(\w\w+|m)$", words)) and (
        glued[1] in NANOMETRES and words.split()[-1] not in NANOMETRES
    ):
        return glued[1]
    last = _NO_UNIT.sub("", words).split()[1:][-1:]
    if last and last[0] in NANOMETRES and last[0] != "a":  # "x_a" is the x of tile a.
        return last[0]
    return last[0] if last and re.fullmatch(r"[xy] (in )?[^\W\d]{3,}", words) else ""
