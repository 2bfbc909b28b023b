"""A folder of MRC montages, with the places of their pieces in the headers alone."""

import struct

import mrcfile
import numpy as np
import pytest

import napari_montage as nm
from napari_montage.simulate.tissue import tissue
from napari_montage.volume.inputs.intake import Inputs, take_in
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.store import Store
from tests.volume.volumes import aligned

SIDE = 384
PIECES = [(0, 0), (300, 0), (0, 300), (300, 300)]


def write_montage(path, picture, z):
    path.parent.mkdir(exist_ok=True)
    frames = np.array([picture[y : y + SIDE, x : x + SIDE] for x, y in PIECES], np.float32)
    records = b"".join(struct.pack("<HHh", x, y, z) for x, y in PIECES)
    with mrcfile.new(path, frames) as stack:
        stack.set_extended_header(np.frombuffer(records, "V1"))
    with path.open("r+b") as file:
        file.seek(128)
        file.write(struct.pack("<2h", 6, 2))  # The bytes of a record, and the flag for pieces.


@pytest.mark.parametrize("suffix", [".mrc", ".st"])
@pytest.mark.parametrize(("stated", "wanted"), [((0, 0, 0), [4, 5, 6]), ((7, 8, 9), [7, 8, 9])])
def test_each_file_is_a_section(tmp_path, suffix, stated, wanted):
    for number, z in enumerate(stated, 4):
        write_montage(tmp_path / f"series/s{number}{suffix}", np.ones((700, 700)), z)
    (store := Store(tmp_path / "out")).prepare()
    intake = take_in(Engine(store), Inputs.of(tmp_path / "series"), {})
    assert [(cut.z, cut.tiles) for cut in intake.sections] == [(z, 4) for z in wanted]
    assert not (intake.omissions or intake.doubts or intake.notes)


def test_the_sections_are_aligned_from_their_pixels(tmp_path):
    ground = tissue((700, 720), np.random.default_rng(0))
    for z, shift in enumerate((0, 12)):
        write_montage(tmp_path / f"series/s{z}.mrc", ground[:, shift:], 0)
    aligned(tmp_path / "series", None, tmp_path / "out")
    origins = nm.load(tmp_path / "out/tiles.json").stage.coefficients[:, 0]
    assert abs(origins[4:] - origins[:4] - (12, 0)).max() < 0.5


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.PL", "0 0 5\n1 0 5\n2 0 5\n3 0 5\n"),
        ("m.mrc.MDOC", "".join(f"[ZValue = {k}]\nPieceCoordinates = {k} 0 5\n" for k in range(4))),
    ],
    ids=["piece list", "mdoc"],
)
def test_a_list_with_an_upper_case_suffix_wins_over_the_header(tmp_path, name, text):
    write_montage(tmp_path / "m.mrc", np.ones((700, 700)), 0)
    (tmp_path / name).write_text(text)
    for opened in ("m.mrc", name):
        project = nm.load(tmp_path / opened)
        assert project.stage.coefficients[:, 0].tolist() == [[k, 0] for k in range(4)]
