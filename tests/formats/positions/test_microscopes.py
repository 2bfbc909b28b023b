import os
import random
import sys

import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.records.settings import Recipe
from napari_montage.formats.project.settings_file import read_settings
from napari_montage.images.store import ImageStore
from napari_montage.workflow.inputs.options import recipe_of, with_recipe
from napari_montage.workflow.outputs.saving import save_settings
from tests.helpers import FIXTURES, dump, imaged, solved

FRAMES = np.arange(2 * 100 * 200).reshape(2, 100, 200).astype(np.int16) // 2 - 700
MDOC = (
    "PixelSpacing = 20\nImageFile = m.mrc\nImageSize = 200 100\n\n[T = free = text]\n\n"
    "[ZValue = 0]\nPieceCoordinates = 0 0 3\nAlignedPieceCoords = 2 -1 0\n"
    "AlignedPieceCoordsVS = 9 9 0\n\n"
    "[MontSection = 0]\nFullMontSize = 200 190\n\n"
    "[ZValue = 1]\nPieceCoordinates = 0 90 3\nAlignedPieceCoords = -2 92 0\n"
)
LISTS = {
    "fiji": "# any comment\ndim = 2\né a.tif; ; (0.0, 0.0)\nb.tif; ; (180.5, -2.0)\n",
    "feabas": "{ROOT_DIR}\t/data/s1\n{RESOLUTION}\t4.0\n{TILE_SIZE}\t100\t200\n"
    "é a.tif\t0\t0\nb.tif\t180.5\t-2\n",
    "bare": "é a.tif\t0\t0\nb.tif\t180.5\t-2\n",
    "table": "file\tx\ty\né a.tif\t0\t0\nb.tif\t180.5\t-2\n",
    "idoc": "ImageSize = 200 100\n[Image = é a.tif]\nPieceCoordinates = 0 0 0\n"
    "[Image = b.tif]\nPieceCoordinates = 180.5 2 0\n",
}
SAVINGS = {
    "clean": str.encode,
    "windows": lambda t: t.replace("\n", "\r\n").encode("cp1252"),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "spaces": lambda t: t.replace("\t", "  ").encode(),
    "decimal commas": lambda t: (
        t.replace("\t", ";").replace(".", ",").replace(",tif", ".tif").encode()
    ),
    "title and blank lines": lambda t: ("My section\n" + t.replace("\n", "\n\n")).encode(),
    "upper case": lambda t: t.upper().encode(),
}


def places(project):
    return project.stage.coefficients[:, 0].tolist()


@pytest.fixture
def folder(tmp_path):
    for name, frame in zip(("é a.tif", "b.tif"), FRAMES, strict=True):
        tifffile.imwrite(tmp_path / name, frame)
    return tmp_path


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", LISTS)
def test_each_list_is_known_by_its_content_however_it_was_saved(folder, kind, saving):
    (folder / "anything.dat").write_bytes(SAVINGS[saving](LISTS[kind]))
    project = nm.load(folder / "anything.dat")
    assert places(project) == [[0, 0], [180.5, -2]]
    assert project.tiles.size.tolist() == [[200, 100]] * 2
    assert [image.path for image in project.tiles.images] == [
        str(folder / n) for n in ("é a.tif", "b.tif")
    ]
    assert project.tiles.imaging.pixel_size_nm == (4 if kind == "feabas" else None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LISTS["fiji"] + "c.tif; ; (5", "line 5: this is not of the form"),
        (LISTS["fiji"].replace("180.5", "x"), "line 4: the position 'x'"),
        (LISTS["feabas"] + "c.tif\t5\n", "line 6: this is not an image followed"),
        (LISTS["table"].replace("-2", "NaN"), "line 3: y 'NaN'"),
        (LISTS["table"].replace("x\ty", "x (µm)\ty (µm)"), "give the pixel size"),
        (LISTS["table"] + "Total\t180.5\t-2", "line 4: 'Total' is not the name of an image"),
        (LISTS["bare"].replace("b.tif", "é a.tif"), "occurs twice"),
        ("[ZValue = 0]\nTiltAngle = 3\n", "not a montage"),
        (MDOC[:-34], "line 16: piececoordinates is missing or short"),
    ],
    ids=range(9),
)
def test_faults_are_named(folder, text, message):
    (folder / "bad.txt").write_bytes(text.encode())
    with pytest.raises(nm.MontageError, match=rf"bad\.txt.*{message}"):
        nm.load(folder / "bad.txt")


def test_a_table_in_micrometres(folder):
    (folder / "t.csv").write_bytes("Y (µm),X_um,File\n0,0,é a.tif\n0.1,0.72,b.tif".encode())
    assert places(nm.load(folder / "t.csv", pixel_size=4.0)) == [[0, 0], [180, 25]]


@pytest.mark.parametrize("name", ["m.mrc.mdoc", "m.mrc"])
def test_an_mdoc_with_its_stack(tmp_path, name):
    mrcfile.write(tmp_path / "m.mrc", FRAMES)
    (tmp_path / "m.mrc.mdoc").write_text(MDOC)
    project = nm.load(tmp_path / name)
    assert (places(project), project.tiles.z.tolist()) == ([[2, -1], [-2, 92]], [3, 3])
    assert (project.tiles.ids, project.tiles.imaging.pixel_size_nm) == (("m_0", "m_1"), 2)
    assert_array_equal(ImageStore(project.tiles).get(1, 0).pixels, FRAMES[1])


def test_unsigned_mrc_bytes_and_an_aborted_stack(tmp_path):
    with mrcfile.new(
        tmp_path / "m.mrc", np.full((1, 100, 200), 200, np.uint8).view(np.int8)
    ) as mrc:
        mrc.header.nversion = 0
    (tmp_path / "m.mrc.mdoc").write_text(MDOC)
    store = ImageStore(nm.load(tmp_path / "m.mrc.mdoc").tiles)
    assert (store.get(0, 0).pixels[0, 0], store.get(1, 0)) == (200, None)
    assert "m.mrc: cannot be read" in store.faults[1]


def test_the_real_mdoc_and_temca_files(shared):
    montage = nm.load(shared / "data/format-samples/serialem_montage.mdoc")
    assert (len(montage.tiles), places(montage)[0]) == (62, [38, -65])
    assert montage.tiles.imaging.pixel_size_nm == pytest.approx(65.6139)
    temca = nm.load(shared / "data/format-samples/temca_metadata.json")
    assert (len(temca.tiles), temca.tiles.size[0].tolist()) == (200, [3840, 3840])
    assert_allclose(np.subtract(*places(temca)[1::-1]), [3570, -11], atol=1)


def test_temca_turns_positions_only(folder):
    def tile(name, x):
        return {
            "img_path": name,
            "img_meta": {
                "stage_pos": [x, 0],
                "angle": 180.0,
                "pixel_size_x_move": 4.0,
                "pixel_size_y_move": 4.0,
            },
        }

    project = nm.load(
        dump(
            folder / "_m.json",
            [{"metadata": {}}, {"data": [tile("é a.tif", 0), tile("b.tif", -720)]}],
        )
    )
    assert_allclose(project.stage.coefficients[1], [[180, 0], [1, 0], [0, 1]], atol=1e-9)


def write_ome(path, frames, positions, unit="µm"):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for frame, x in zip(frames, positions, strict=True):
            plane = {"PositionX": x, "PositionY": 0.0} | (
                {"PositionXUnit": unit, "PositionYUnit": unit} if unit else {}
            )
            tiff.write(
                frame,
                metadata={
                    "axes": "YX",
                    "PhysicalSizeX": 0.004,
                    "PhysicalSizeY": 0.004,
                    "Plane": plane,
                },
            )


def test_ome_positions_in_one_file_or_a_folder(tmp_path):
    write_ome(tmp_path / "all.ome.tif", FRAMES, [0, 720], "nm")
    (tmp_path / "each").mkdir()
    for k, x in enumerate([0, 0.72]):
        write_ome(tmp_path / f"each/t{k}.ome.tif", [FRAMES[k]], [x], None)
    for name in ("all.ome.tif", "each"):
        project = nm.load(tmp_path / name)
        assert_allclose(places(project), [[0, 0], [180, 0]])
        assert project.tiles.imaging.pixel_size_nm == 4
        assert_array_equal(ImageStore(project.tiles).get(1, 0).pixels, FRAMES[1])
    assert "taken to be in µm" in project.provenance.notes[0]
    write_ome(tmp_path / "same.ome.tif", FRAMES, [5, 5])
    with pytest.raises(nm.MontageError, match="positions are equal.*grid"):
        nm.load(tmp_path / "same.ome.tif")


def fill(folder, names):
    for name in random.Random(0).sample(names, len(names)):
        tifffile.imwrite(folder / f"{name}.tif", np.ones((10, 20), np.uint8))


def cells(project):
    return dict(
        zip(
            project.tiles.ids,
            map(tuple, (project.stage.coefficients[:, 0] / (18, 9)).round().tolist()),
            strict=True,
        )
    )


def test_ten_comes_after_nine_and_arranging_twice_changes_nothing(tmp_path):
    fill(tmp_path, [f"Tile_{row}_{column}" for row in (1, 2) for column in range(1, 13)])
    project = nm.load(tmp_path)
    assert cells(project) == {f"Tile_{r + 1}_{c + 1}": (c, r) for r in range(2) for c in range(12)}
    assert cells(nm.load(tmp_path, columns=12)) == cells(project)
    snake = recipe_of(nm.load(tmp_path, columns=5, order="snake", axes="flip-y"))
    for _ in range(2):
        assert cells(with_recipe(with_recipe(project, snake), recipe_of(project))) == cells(project)


@pytest.mark.parametrize(
    ("names", "options", "wanted"),
    [
        (["x0_y0", "x1840_y0", "x0_y920"], {}, [(0, 0), (1, 0), (0, 1)]),
        (["t17_c2-r5", "t18_c3-r5", "t23_c3-r6"], {}, [(0, 0), (1, 0), (1, 1)]),
        (["101_0_0", "102_0_1", "103_1_0", "104_1_1"], {}, [(0, 0), (1, 0), (0, 1), (1, 1)]),
        (
            ["8", "9", "10", "11"],
            {"columns": 2, "order": "snake"},
            [(0, 0), (1, 0), (1, 1), (0, 1)],
        ),
        (
            ["a", "b", "c", "d"],
            {"columns": 2, "order": "column-snake"},
            [(0, 0), (0, 1), (1, 1), (1, 0)],
        ),
        (["0_0", "0_1", "1_0"], {"axes": "swap"}, [(0, 0), (0, 1), (1, 0)]),
        (["z1_r0_c0", "z1_r0_c1", "z2_r0_c0"], {}, [(0, 0), (1, 0), (0, 0)]),
    ],
)
def test_grids(tmp_path, names, options, wanted):
    fill(tmp_path, names)
    assert cells(nm.load(tmp_path, **options)) == dict(zip(names, wanted, strict=True))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_file_names_that_are_not_utf_8(tmp_path):
    project, _ = imaged(tmp_path / "tiles", 1, 2, size=(256, 256))
    for k, image in enumerate(project.tiles.images):
        os.rename(image.path, os.fsencode(tmp_path) + b"/tiles/\xe9_c%d.png" % k)
    project = nm.solve(nm.find_matches(nm.load(tmp_path / "tiles")))
    nm.save_matches(project, tmp_path / "m.json")
    for name in ("t.json", "p.montage"):
        nm.save(project, tmp_path / name)
        assert all(i.found for i in nm.load(tmp_path / name, tmp_path / "m.json").tiles.images)


def test_tiles_that_only_lie_side_by_side_are_drawn_but_not_trusted(tmp_path, capsys):
    fill(tmp_path, [f"img{k}" for k in range(9)])
    assert main(["render", str(tmp_path), "--no-stitch", "-o", str(tmp_path / "m.png")]) == 0
    assert "Do not trust this result as it is: The layout is unknown" in capsys.readouterr().out


def test_writing_a_tile_configuration_says_what_is_lost(tmp_path):
    project, _ = imaged(tmp_path / "dim", 1, 2)
    path = tmp_path / "TileConfiguration.txt"
    assert "by up to 0.00 px" in nm.save(moved := solved(project, model="translation"), path)[0]
    assert path.read_text().splitlines()[2].startswith("./dim/r0_c0.png; ; (")
    assert_allclose(
        nm.load(path).stage.coefficients, moved.solution.transforms.coefficients, atol=1e-3
    )
    lost = float(nm.save(solved(project), path)[0].split()[-2])
    assert 0.3 < lost < 5


def test_a_settings_file_serves_every_command_and_flags_override_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imaged(tmp_path / "tiles", 2, 2, size=(256, 256))
    tuned = nm.load("tiles", overlap=20.0, pixel_size=5.0)
    save_settings(solved(nm.find_matches(tuned, search=40), model="similarity", lam=77.0), "s.json")
    for line in (
        "match tiles -o m.json",
        "solve tiles m.json -o p.montage --lambda 9",
        "solve tiles m.json -o t.json",
        "sweep tiles -o s.csv",
        "render t.json -o m.ome.tif",
    ):
        assert main([*line.split(), "--settings", "s.json"]) == 0
    used = recipe_of(nm.load("p.montage"))
    assert (used.solver.model, used.solver.lam, used.matching.search, used.reading.overlap) == (
        "similarity",
        9,
        40,
        20,
    )
    assert nm.load("t.json").tiles.imaging.pixel_size_nm == 5


def test_settings_format_1_opens_whole(request):
    recipe = read_settings(FIXTURES / "settings-1.json")
    assert (recipe.solver.lam, recipe.reading.crop, recipe.matching.search) == (
        5000,
        (0, 0, 0, 64),
        200,
    )
    assert recipe.rendering.blend == "hard"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": {"stiffness": 3}}, "no setting 'stiffness'"),
        ({"solver": {"model": "x"}}, "model is 'x'"),
        ({"rendering": {"scale": "big"}}, "rendering.scale"),
        ({"version": 2}, "format 2. Update"),
        ({"format": 0}, "not a settings file"),
    ],
)
def test_wrong_settings_files(tmp_path, change, message):
    good = {"format": "napari-montage settings", "version": 1}
    assert read_settings(dump(tmp_path / "s.json", good)) == Recipe()
    with pytest.raises(nm.MontageError, match=rf"s\.json.*{message}"):
        read_settings(dump(tmp_path / "s.json", good | change))
