"""The list of built-in formats. It imports none of them, so that ``--help`` need not wait.

A file is of the first format that recognises it, so the loosest tests come last.
"""

from .base.registry import Format, Holds, Registry
from .microscopes.known import MICROSCOPES

_HERE = "napari_montage.formats"
_JSON = (".json", ".gz")
_TEXT = (".txt", ".tsv", ".csv", ".gz")

FOLDER = Format(title="Folder of images", holds=Holds.TILES, code=f"{_HERE}.folders.folder:FOLDER")
ZARR_TILES = Format(
    title="OME-Zarr tiles", holds=Holds.TILES, code=f"{_HERE}.folders.zarr_tiles:ZARR_TILES"
)
SERIALEM_STACK = Format(
    title="Stack beside an mdoc",
    holds=Holds.TILES,
    code=f"{_HERE}.positions.serialem:STACK",
    suffixes=(".mrc", ".st"),
)
MRC_MONTAGE = Format(
    title="MRC montage",
    holds=Holds.TILES,
    code=f"{_HERE}.positions.imod:MONTAGE",
    suffixes=(".mrc", ".st"),
    is_stack=True,
)
LAYOUT = Format(
    title="Karsh layout",
    holds=Holds.TILES,
    code=f"{_HERE}.positions.karsh_layout:LAYOUT",
    suffixes=_TEXT,
    saved_as=(".txt",),
)
TILE_TABLE = Format(
    title="Table of tiles",
    holds=Holds.TILES,
    code=f"{_HERE}.positions.tables:TABLE",
    suffixes=_TEXT,
)
FEABAS = Format(
    title="FEABAS coordinates",
    holds=Holds.TILES,
    code=f"{_HERE}.positions.tables:FEABAS",
    suffixes=_TEXT,
)
LOOSE = (LAYOUT, TILE_TABLE, FEABAS)
"""Tables of other things, such as measurements, can pass for these."""
RENDER_MATCHES = Format(
    title="Render point matches",
    holds=Holds.MATCHES,
    code=f"{_HERE}.matches.point_matches:RENDER",
    suffixes=_JSON,
    saved_as=(".json",),
)
MATCH_TABLE = Format(
    title="Table of matches",
    holds=Holds.MATCHES,
    code=f"{_HERE}.matches.point_matches:TABLE",
    suffixes=_TEXT,
)
SWEEP_TABLE = Format(
    title="Table of a sweep",
    holds=Holds.SWEEP,
    code=f"{_HERE}.project.sweep_files:TABLE",
    saved_as=(".csv",),
)
OTHER_JSON = Format(title="JSON", holds=Holds.UNKNOWN, code=f"{_HERE}.renderws.handlers:OTHER_JSON")
"""JSON that no format claims. It is read as Render's, whose readers can name what is wrong."""

FORMATS = Registry(
    *MICROSCOPES,
    ZARR_TILES,
    FOLDER,
    SERIALEM_STACK,
    MRC_MONTAGE,
    Format(
        title="IMOD piece list",
        holds=Holds.TILES,
        code=f"{_HERE}.positions.imod:PIECE_LIST",
        suffixes=(".pl",),
        is_stack=True,
    ),
    Format(
        title="OME stage positions",
        holds=Holds.TILES,
        code=f"{_HERE}.positions.ome:OME",
        suffixes=(".ome.tif", ".ome.tiff", ".ome"),
    ),
    Format(
        title="Render tile specs",
        holds=Holds.TILES,
        code=f"{_HERE}.renderws.handlers:TILE_SPECS",
        suffixes=_JSON,
        saved_as=(".json",),
    ),
    RENDER_MATCHES,
    Format(
        title="TEMCA metadata",
        holds=Holds.TILES,
        code=f"{_HERE}.positions.temca:TEMCA",
        suffixes=_JSON,
    ),
    MATCH_TABLE,
    Format(
        title="SerialEM mdoc or idoc",
        holds=Holds.TILES,
        code=f"{_HERE}.positions.serialem:MDOC",
        suffixes=(".mdoc", ".idoc"),
        is_stack=True,
    ),
    Format(
        title="Fiji",
        holds=Holds.TILES,
        code=f"{_HERE}.positions.fiji:FIJI",
        suffixes=(".txt", ".gz"),
        saved_as=(".txt",),
        name_words=("TileConfiguration", ".registered.txt"),
    ),
    LAYOUT,
    TILE_TABLE,
    FEABAS,
    Format(
        title="Montage project",
        holds=Holds.PROJECT,
        code=f"{_HERE}.project.handlers:PROJECT",
        suffixes=(".montage",),
        saved_as=(".montage",),
    ),
    Format(
        title="Settings",
        holds=Holds.SETTINGS,
        code=f"{_HERE}.project.handlers:SETTINGS",
        suffixes=(".json",),
        saved_as=(".json",),
    ),
    Format(
        title="Lens",
        holds=Holds.LENS,
        code=f"{_HERE}.project.handlers:LENS",
        suffixes=(".json",),
        saved_as=(".json",),
    ),
    Format(
        title="OME-TIFF",
        holds=Holds.MOSAIC,
        code=f"{_HERE}.mosaics.handlers:MOSAIC",
        saved_as=(".ome.tif", ".tif", ".tiff"),
    ),
    Format(
        title="OME-Zarr",
        holds=Holds.MOSAIC,
        code=f"{_HERE}.mosaics.handlers:MOSAIC",
        saved_as=(".ome.zarr", ".zarr"),
    ),
    Format(
        title="PNG",
        holds=Holds.MOSAIC,
        code=f"{_HERE}.mosaics.handlers:MOSAIC",
        saved_as=(".png",),
    ),
    SWEEP_TABLE,
    Format(
        title="Plot of a sweep",
        holds=Holds.SWEEP,
        code=f"{_HERE}.project.sweep_files:PICTURE",
        saved_as=(".png",),
    ),
    Format(
        title="List to image again",
        holds=Holds.RETAKES,
        code=f"{_HERE}.project.handlers:RETAKES",
        saved_as=(".csv",),
    ),
    Format(
        title="Problem list",
        holds=Holds.PROBLEMS,
        code=f"{_HERE}.project.handlers:PROBLEMS",
        saved_as=(".csv",),
    ),
    Format(title="Report", holds=Holds.REPORT, code=f"{_HERE}.project.handlers:REPORT"),
)
