"""The arguments of every command."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from napari_montage._version import __version__
from napari_montage.core.errors import MontageError
from napari_montage.core.records.settings import BACKENDS, CORRECTIONS, STAGES, Aligning, Recipe
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.base.urls import is_url, public, scrubbed
from napari_montage.formats.known import FORMATS

if TYPE_CHECKING:
    from napari_montage.core.layout.sections import Sections


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Complain without showing the login of a misplaced URL."""
        super().error(scrubbed(message))


def _file(text: str) -> Path:
    if is_url(text):
        raise argparse.ArgumentTypeError(f"{public(text)} is a URL, where a path is needed")
    return Path(text)


def _file_or_url(text: str) -> Path | str:
    return text if is_url(text) else Path(text)


def _sections(text: str) -> Sections:
    from napari_montage.core.layout.sections import Sections  # Loads NumPy.

    try:
        return Sections.parse(text)
    except MontageError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _lam(text: str) -> float | None:
    try:
        return None if text.lower() == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither 'auto' nor a number") from None


def _stiffness(text: str) -> tuple[str, float]:
    name, _, factor = text.rpartition("=")
    try:
        return name, float(factor)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=FACTOR") from None


def _weights(text: str) -> tuple[float, ...]:
    try:
        return () if text.lower() == "auto" else tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither 'auto' nor numbers") from None


def _stages(text: str) -> tuple[str, ...]:
    if set(names := text.split(",")) - set(STAGES):
        raise argparse.ArgumentTypeError(f"{text!r} is not some of {','.join(STAGES)}")
    return tuple(names)


def _add_inputs(
    parser: argparse.ArgumentParser, *, optional: bool = False, matches: bool = True
) -> None:
    add = parser.add_argument
    add(
        "tiles",
        metavar="TILES",
        type=_file_or_url,
        nargs="?" if optional else None,
        help=f"{FORMATS.help_to_open(Holds.TILES, Holds.PROJECT)} or the URL of a Render stack",
    )
    if matches:
        add(
            "matches",
            metavar="MATCHES",
            type=_file_or_url,
            nargs="?",
            help=f"{FORMATS.help_to_open(Holds.MATCHES)} or the URL of a match collection",
        )
    parser.set_defaults(matches=None, lens=None, freeze=[], stiffen=[])
    add("--z", type=_sections, help="the sections to use: 3, 10:20 or 1,4,7:9")
    add("--images", metavar="FOLDER", type=_file, help="where the images are now")
    add(
        "--transforms",
        metavar="FILE",
        type=_file,
        help="shared transforms that the tile specs refer to",
    )
    _add_settings_file(parser)
    _add_options(parser, "reading")
    _add_options(parser, "matching")


def _add_settings_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--settings",
        metavar="FILE",
        type=_file,
        help="options saved from the dock; flags override them",
    )


def _add_options(
    parser: argparse.ArgumentParser, section: str, *only: str
) -> Callable[..., object]:
    """Add a flag for each option. One that is not given leaves a file's own value alone."""
    add = parser.add_argument_group(section).add_argument
    options = Aligning() if section == "aligning" else getattr(Recipe(), section)
    wanted = (each for each in fields(options) if not only or each.name in only)
    for option in (each for each in wanted if each.metadata):
        flag, default = "--" + option.name.replace("_", "-"), option.default
        how: dict[str, Any] = {"type": option.type, "choices": option.metadata.get("choices")}
        if option.name == "lam":
            flag, default, how = "--lambda", "auto", {"type": _lam, "metavar": "auto|NUMBER"}
        elif option.name == "correct" and parser.prog.endswith(("render", "open")):
            default = "auto, if the tiles are stitched from their images"
        elif option.name == "crop":
            default, how = "none", {"type": int, "nargs": 4, "metavar": ("L", "T", "R", "B")}
        elif option.type is bool:
            default, how = "on" if default else "off", {"action": argparse.BooleanOptionalAction}
        elif option.type is str and not how["choices"]:
            default, how["metavar"] = default or "none", "TEXT"
        elif not how["choices"]:
            how["metavar"] = "N"
        text = f"{option.metadata['help']} Default: {default}."
        add(flag, dest=option.name, default=argparse.SUPPRESS, help=text, **how)
    return add


def _add_aligning(parser: argparse.ArgumentParser) -> None:
    add: Callable[..., object] = partial(
        _add_options(parser, "aligning"), default=argparse.SUPPRESS
    )
    add(
        "--stages",
        type=_stages,
        metavar="NAMES",
        help=f"Some of {','.join(STAGES)}. The input transforms stand in for those left out.",
    )
    add(
        "--weight-across",
        type=_weights,
        metavar="auto|W1,W2",
        help="Factors for matches across 1, 2 ... sections; the last serves for the rest. "
        "Default: auto, by their noise.",
    )
    add("--freeze-sections", metavar="Z", help="Hold sections as the input has them: 3 or 0:9,20.")
    add(
        "--section-order",
        metavar="ORDER",
        help="The sections in their true order, such as 0:4,6,5,7:9,gap,10:19. The report "
        "suggests one.",
    )
    add(
        "--stiffen-sections",
        metavar="Z=FACTOR",
        type=_stiffness,
        action="append",
        help="Multiply λ for some sections. Repeatable.",
    )
    add = parser.add_argument
    add("--rough", metavar="TILES", type=_file_or_url, help="your own rough alignment of the tiles")
    add("--output-stack", metavar="URL", help="also write the result to a new Render stack")
    _add_cluster(parser)


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scheduler", metavar="ADDRESS", help="a dask scheduler, or its scheduler file")
    add("--workers", metavar="N", type=int, default=0, help="local workers; by default, one a core")


def _add_solver(parser: argparse.ArgumentParser, *, by_tile: bool = True) -> None:
    add = _add_options(parser, "solver")
    add("--backend", choices=BACKENDS, default="auto", help="Default: CHOLMOD if it is installed.")
    add("--lens", metavar="FILE", type=_file, help="Use the lenses that --save-lens has written.")
    if not by_tile:
        return
    add("--freeze", metavar="ID", action="append", help="Hold a tile where it is. Repeatable.")
    add(
        "--stiffen",
        metavar="ID=FACTOR",
        type=_stiffness,
        action="append",
        help="Multiply λ for a tile. Repeatable.",
    )


def _add_output(parser: argparse.ArgumentParser, text: str, *, stack: bool = False) -> None:
    kind = _file_or_url if stack else _file
    parser.add_argument("-o", "--output", metavar="OUT", type=kind, required=True, help=text)
    more = ", or sections of an existing stack" if stack else ""
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help=f"replace an input, or a file of another program{more}",
    )


def _add_reports(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--report", metavar="REPORT", type=_file, help="write figures and problems: .json or .html"
    )
    parser.add_argument(
        "--problems", metavar="PROBLEMS.csv", type=_file, help="write the problem list"
    )
    _add_retake_output(parser)


def _add_retake_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--retake", metavar="RETAKE.csv", type=_file, help="write the places to image again"
    )


def _add_lens_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--save-lens", metavar="FILE", type=_file, help="write the estimated lenses, for --lens"
    )


def make_parser() -> argparse.ArgumentParser:
    """Build the parser. Flags cannot be abbreviated, so that new ones never break a script."""
    parser = _Parser(
        prog="napari-montage",
        description="Stitch electron-microscopy tiles into seamless, undistorted sections.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    demo = command("demo", "open a sample section in napari")
    sample = demo.add_mutually_exclusive_group()
    sample.add_argument("--problems", action="store_true", help="the one that needs repair")
    sample.add_argument("--raw", action="store_true", help="the one whose tiles are bent")
    demo.add_argument(
        "--correct", choices=CORRECTIONS, default=argparse.SUPPRESS, help="Default: auto."
    )
    _add_settings_file(demo)

    opener = command("open", "open tiles and matches, a project or an aligned volume in napari")
    _add_inputs(opener, optional=True)
    _add_solver(opener)
    _add_options(opener, "rendering")

    match = command("match", "find point matches in the images")
    _add_output(match, FORMATS.help_to_save(Holds.MATCHES))
    _add_inputs(match, matches=False)

    solve = command("solve", "solve for the transforms; without MATCHES, find them first")
    _add_output(
        solve,
        f"{FORMATS.help_to_save(Holds.TILES, Holds.PROJECT)} or the URL of a new Render stack",
        stack=True,
    )
    _add_reports(solve)
    _add_lens_output(solve)
    _add_inputs(solve)
    _add_solver(solve)
    _add_options(solve, "rendering", "flat_field", "match_brightness")

    check = command("check", "measure the seams of anyone's montage in its pixels, without a solve")
    _add_reports(check)
    check.add_argument("--overwrite", action="store_true", help="replace a file of another program")
    _add_inputs(check, matches=False)
    _add_options(check, "solver", "tolerance")

    align = command("align", "align a volume: montages, rough, fine; a rerun resumes")
    _add_output(align, "a folder, for tiles.json, report.json and the work")
    _add_lens_output(align)
    _add_retake_output(align)
    _add_inputs(align)
    _add_aligning(align)
    _add_solver(align, by_tile=False)

    sweep = command("sweep", "tabulate or plot deformation and residual against λ")
    _add_output(sweep, FORMATS.help_to_save(Holds.SWEEP))
    _add_inputs(sweep)
    _add_solver(sweep)

    render = command("render", "export the mosaic, or a volume as 3-D OME-Zarr")
    _add_output(render, FORMATS.help_to_save(Holds.MOSAIC))
    add = render.add_argument
    add(
        "--region",
        type=float,
        nargs=4,
        metavar=("X", "Y", "W", "H"),
        help="in pixels of the whole mosaic",
    )
    add("--thickness", type=float, metavar="NM", help="of a section, for a volume")
    add(
        "--stitch",
        action=argparse.BooleanOptionalAction,
        help="match and solve first, or draw the tiles where the input puts them. "
        "Default: stitch a folder of images, or tiles that come with matches",
    )
    add(
        "--on-top",
        metavar="ID",
        action="append",
        default=[],
        help="draw a tile whole, over its neighbours. Repeatable, the topmost first",
    )
    _add_cluster(render)
    _add_lens_output(render)
    _add_options(render, "rendering")
    _add_inputs(render)
    _add_solver(render)
    return parser
