"""The sample sections that ship with the package."""

from pathlib import Path


def sample_folder(name: str) -> Path:
    """Find a sample: inside the package when installed, at the top of a checkout otherwise."""
    package = Path(__file__).parents[2]
    installed = package / "sample_data"
    return (installed if installed.is_dir() else package.parents[1] / "sample_data") / name


def sample_files(name: str) -> tuple[Path, Path | None]:
    """Give the tile file and match file of ``"section"``, ``"problems"`` or ``"raw"``.

    The raw tiles come without matches, as from a microscope.
    """
    folder = sample_folder(name)
    return folder / "tiles.json", None if name == "raw" else folder / "matches.json"
