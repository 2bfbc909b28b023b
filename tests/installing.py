"""Install formats as another package would, and write a section in the toy format."""

from napari_montage.formats.base.registry import ENTRY_POINTS
from napari_montage.formats.known import FORMATS
from tests.helpers import imaged


def install(monkeypatch, folder, *places):
    """Put a package with entry points on the path, for the length of a test."""
    metadata = folder / "site" / "toy-1.0.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: toy\nVersion: 1.0\n")
    entries = [f"format{k} = {place}" for k, place in enumerate(places)]
    (metadata / "entry_points.txt").write_text("\n".join([f"[{ENTRY_POINTS}]", *entries]))
    monkeypatch.syspath_prepend(metadata.parent)
    # Setting it first has the earlier state restored afterwards, even if there was none.
    monkeypatch.setitem(vars(FORMATS), "installed", ())
    del FORMATS.installed


def toy_section(folder):
    """Write four images and ``stage.toy``; give that file and the project that it lists."""
    project, _ = imaged(folder / "images", 2, 2)
    places = project.stage.coefficients[:, 0].tolist()
    tiles = zip(project.tiles.images, places, strict=True)
    lines = [f"{image.path}@{x}@{y}" for image, (x, y) in tiles]
    (folder / "stage.toy").write_text("\n".join(["TOY", *lines]), encoding="utf-8")
    return folder / "stage.toy", project
