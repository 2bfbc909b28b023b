"""The sample sections that ship with the package."""

from pathlib import Path


def sample_folder(name: str) -> Path:
    """Find a sample: inside the package when installed, at the top of a checkout otherwise."""
    package = Path(__file__).parents[2]
    installed = package / "sample_data"
    return (installed if installed.is_dir() else package.parents[1] / "sample_data") / name


def sample_files(name: str) -> tuple[Path, Path]:
    """Give the tile file and the match file of ``"section"`` or ``"problems"``."""
    return sample_folder(name) / "tiles.json", sample_folder(name) / "matches.json"
