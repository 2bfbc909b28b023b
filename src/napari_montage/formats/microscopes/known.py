"""The formats of acquisition software. Like `formats.known`, it imports none of them."""

from napari_montage.formats.base.registry import Format, Holds

_HERE = "napari_montage.formats.microscopes"


def _tiles(title: str, code: str, *suffixes: str) -> Format:
    return Format(title=title, holds=Holds.TILES, code=f"{_HERE}.{code}", suffixes=suffixes)


SBEMIMAGE = _tiles("SBEMimage", "sbemimage:IMAGE_LIST", ".txt")
"""Any one of its lists stands for all of them, so the others need not be opened."""

MICROSCOPES = (
    SBEMIMAGE,
    _tiles("MAPS project", "maps:PROJECT", ".xml"),
    _tiles("MAPS tile set", "maps:TILE_SET", ".xml"),
    _tiles("Zeiss Atlas", "atlas:MOSAIC", ".ve-mif"),
    _tiles("Zeiss MultiSEM", "multisem:COORDINATES", ".txt"),
    _tiles("FAST-EM", "fastem:MEGAFIELD", ".txt", ".yaml"),
    _tiles("MIST", "mist:POSITIONS", ".txt"),
)
