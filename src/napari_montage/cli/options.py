"""The arguments of every command."""

from __future__ import annotations

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from .._version import __version__
from ..core.backends import BACKENDS
from ..core.settings import Settings
from ..workflow.frames import FRAMES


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
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ID=FACTOR") from None


def _add_inputs(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    add = parser.add_argument_group("input").add_argument
    add(
        "tiles",
        metavar="TILES",
        type=Path,
        nargs="?" if optional else None,
        help="a tile file or a project",
    )
    add(
        "matches",
        metavar="MATCHES",
        type=Path,
        nargs="?",
        help="Render point matches, or a CSV table",
    )
    add("--images", metavar="FOLDER", type=Path, help="where the images are now")
    add(
        "--transforms",
        metavar="FILE",
        type=Path,
        help="shared transforms that the tile specs refer to",
    )
    frames = "; ".join(f"{name}: {meaning}" for name, meaning in FRAMES.items())
    add("--frame", choices=FRAMES, default="last", help=f"where the matches lie ({frames})")


def _add_settings(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting. One that is not given leaves a project's own value alone."""
    add = parser.add_argument_group("solver").add_argument
    for option in fields(Settings):
        flag, text = "--" + option.name.replace("_", "-"), option.metadata["help"]
        how: dict[str, Any] = {"type": option.type, "choices": option.metadata.get("choices")}
        if option.name == "lam":
            flag, how = "--lambda", {"type": _lam, "metavar": "auto|NUMBER"}
            text = "Stiffness of the tiles. Default: auto, chosen from the data."
        elif option.type is bool:
            how = {"action": argparse.BooleanOptionalAction}
            text += " Default: on."
        else:
            how["metavar"] = None if how["choices"] else "N"
            text += f" Default: {option.default}."
        add(flag, dest=option.name, default=argparse.SUPPRESS, help=text, **how)
    add(
        "--freeze",
        metavar="ID",
        action="append",
        default=[],
        help="Hold a tile where it is. Repeatable.",
    )
    add(
        "--stiffen",
        metavar="ID=FACTOR",
        type=_stiffness,
        action="append",
        default=[],
        help="Multiply λ for a tile. Repeatable.",
    )
    add("--backend", choices=BACKENDS, default="auto", help="Default: CHOLMOD if it is installed.")


def _add_output(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", type=Path, required=True, help=text)
    parser.add_argument(
        "--overwrite", action="store_true", help="allow an output to replace an input"
    )


def make_parser() -> argparse.ArgumentParser:
    """Build the parser. Flags cannot be abbreviated, so that new ones never break a script."""
    parser = argparse.ArgumentParser(
        prog="napari-montage",
        description="Stitch electron-microscopy tiles into seamless, undistorted sections.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    demo = command("demo", "open a sample section in napari")
    demo.add_argument("--problems", action="store_true", help="the one that needs repair")

    opener = command("open", "open tiles and matches, or a project, in napari")
    _add_inputs(opener, optional=True)
    _add_settings(opener)

    solve = command("solve", "solve for the transforms of the tiles")
    _add_output(solve, "Render tile specs (.json), a layout (.txt) or a project (.montage)")
    solve.add_argument(
        "--report", metavar="REPORT.json", type=Path, help="write figures and problems"
    )
    solve.add_argument(
        "--problems", metavar="PROBLEMS.csv", type=Path, help="write the problem list"
    )
    _add_inputs(solve)
    _add_settings(solve)

    sweep = command("sweep", "tabulate or plot deformation and residual against λ")
    _add_output(sweep, "a table (.csv) or a plot (.png)")
    _add_inputs(sweep)
    _add_settings(sweep)
    return parser
