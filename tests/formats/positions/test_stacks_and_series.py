"""Fiji's series and planes, OME's heights and file sets, and SerialEM's and IMOD's stacks."""

import struct
import uuid

import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.formats.positions.fiji import write_tile_configuration
from napari_montage.images.store import ImageStore
from napari_montage.simulate.tissue import tissue
from tests.helpers import corners

MDOC = "[ZValue = 0]\nPieceCoordinates = 0 0 0\n[ZValue = 1]\nPieceCoordinates = 0 90 0\n"


def flat(*values):
    return np.squeeze([np.full((100, 200), value, np.uint8) for value in values])


def places(project):
    return project.stage.coefficients[:, 0].tolist()


def values(project):
    store = ImageStore(project.tiles)
    return [int(store.get(row, 0).pixels[50, 50]) for row in range(len(project.tiles))]


def fiji(folder, text):
    (folder / "in.txt").write_text(text)
    return nm.load(folder / "in.txt")


def saved_for_fiji(project, folder):
    rows = np.arange(len(project.tiles))
    write_tile_configuration(folder / "TileConfiguration.txt", project.tiles, project.stage, rows)
    return (folder / "TileConfiguration.txt").read_text()


def write_ome(path, images):
    """Write images, each a dict with pixels, a place in µm and perhaps more, as OME-TIFF."""
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for image in images:
            pixels, (wide, high) = image["pixels"], image.get("pixel", (0.004, 0.004))
            planes = len(pixels) if pixels.ndim == 3 else 1
            plane = {f"Position{a}": [v] * planes for a, v in zip("XYZ", image["at"], strict=False)}
            plane |= {f"{key}Unit": ["µm"] * planes for key in plane}
            sizes = {"PhysicalSizeX": wide, "PhysicalSizeY": high}
            axes = "ZYX"[-pixels.ndim :]
            tiff.write(pixels, metadata={"axes": axes, "Plane": plane, **sizes})


@pytest.mark.parametrize(
    ("planes", "z", "wanted"),
    [
        (1, (25.106, 25.093), [0, 0]),
        (1, (0, 1), [0, 1]),
        (2, (0, 1), [0, 0]),
        (2, (0, -1.4), [0, 0]),
    ],
)
def test_fijis_third_coordinate_is_an_offset_in_planes(tmp_path, planes, z, wanted):
    for name in ("a.tif", "b.tif"):
        tifffile.imwrite(tmp_path / name, flat(*[9] * planes))
    project = fiji(tmp_path, f"dim = 3\na.tif; ; (0, 0, {z[0]})\nb.tif; ; (180, 0, {z[1]})\n")
    assert project.tiles.z.tolist() == wanted


def test_fijis_second_field_is_a_series_in_reading_and_writing(tmp_path):
    images = [{"pixels": flat(10 + k, 50 + k), "at": (0.72 * k, 0)} for k in range(3)]
    write_ome(tmp_path / "all.ome.tif", images)
    text = saved_for_fiji(nm.load(tmp_path / "all.ome.tif"), tmp_path)
    assert [line.split("; ")[1] for line in text.splitlines()[3:]] == ["0", "1", "2"]
    project = fiji(tmp_path, text)
    assert values(project) == [10, 11, 12]
    assert saved_for_fiji(project, tmp_path) == text
    by_page = text.replace("; 2;", "; 4;").replace("; 1;", "; 2;")
    assert values(fiji(tmp_path, by_page)) == [10, 11, 12]


def test_frames_of_a_stack_are_read_for_fiji_but_not_written(tmp_path):
    mrcfile.write(tmp_path / "m.mrc", flat(10, 11))
    project = fiji(
        tmp_path,
        "dim = 3\nmultiseries = true\n\nm.mrc; 0; (0.000, 0.000, 3.000)\n"
        "m.mrc; 1; (0.000, 0.000, 4.000)\n",
    )
    assert (values(project), project.tiles.z.tolist()) == ([10, 11], [3, 4])
    with pytest.raises(nm.MontageError, match=r"not one frame of .*m\.mrc"):
        saved_for_fiji(project, tmp_path)


def test_a_hash_in_a_name_for_fiji(tmp_path):
    for k, name in enumerate(("tile #1.tif", "#2.tif")):
        tifffile.imwrite(tmp_path / name, flat(10 + k))
    project = fiji(tmp_path, "dim = 2\ntile #1.tif; 7; (0, 0)\n./#2.tif; ; (180, 0)\n")
    text = saved_for_fiji(project, tmp_path)
    assert "\n./#2.tif; ; (" in text
    assert values(project) == values(fiji(tmp_path, text)) == [10, 11]


@pytest.mark.parametrize(
    ("pattern", "heights", "wanted"),
    [
        ("tile{k}", [5.002, 4.999, 5.051, 5.048], [0, 0, 1, 1]),
        ("tile{k}", [5.002, 4.999], [0, 0]),
        ("z{z}_tile{c}", [5, 5, 5, 5], [3, 3, 4, 4]),
    ],
)
def test_ome_sections_come_from_heights_or_names(tmp_path, pattern, heights, wanted):
    for k, height in enumerate(heights):
        name = pattern.format(k=k, z=3 + k // 2, c=k % 2)
        write_ome(
            tmp_path / f"{name}.ome.tif", [{"pixels": flat(9), "at": (k % 2 * 0.72, 0, height)}]
        )
    project = nm.load(tmp_path)
    assert project.tiles.z.tolist() == wanted
    assert not project.provenance.omissions


def test_ome_times_in_the_names_are_no_sections(tmp_path):
    for k in range(4):
        image = {"pixels": flat(9), "at": (k % 2 * 0.72, 0, 5 + k / 100)}
        write_ome(tmp_path / f"t{k // 2}_tile{k % 2}.ome.tif", [image])
    tiles = nm.load(tmp_path).tiles
    assert (tiles.z.tolist(), tiles.imaging.layers.shape) == ([0, 0], (2, 1, 1))


def test_oblong_pixels_are_stitched_in_true_proportion(tmp_path):
    scene = tissue((460, 460), np.random.default_rng(0))
    starts = [(0, 0), (200, 3), (2, 200), (203, 198)]
    images = [
        {
            "pixels": scene[y : y + 256, x : x + 256],
            "at": (k % 2 * 200 * 0.004, k // 2 * 200 * 0.006),
            "pixel": (0.004, 0.006),
        }
        for k, (x, y) in enumerate(starts)
    ]
    write_ome(tmp_path / "all.ome.tif", images)
    project = nm.solve(nm.find_matches(nm.load(tmp_path / "all.ome.tif")))
    assert project.tiles.imaging.pixel_size_nm == 4
    found = corners(project)
    assert_allclose(found[:, 0] - found[0, 0], [x + 1.5j * y for x, y in starts], atol=0.5)
    assert_allclose(found[:, 2] - found[:, 0], 256 + 384j, atol=0.5)
    assert nm.report(project)["trusted"]
    for name in ("p.montage", "t.json"):
        nm.save(project, tmp_path / name)
        again = nm.load(tmp_path / name)
        assert again.tiles.corners[0, 2].tolist() == [256, 384]
        assert values(again) == values(project)


def write_set(folder, names, channels=1):
    """Write a set whose files all describe one another, under other names than it records."""
    ids = [uuid.UUID(int=k).urn for k in range(len(names))]
    images = "".join(
        f'<Image ID="Image:{tile}"><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="200" '
        f'SizeY="100" SizeZ="1" SizeC="{channels}" SizeT="1" PhysicalSizeX="0.004">'
        + "".join(
            f'<TiffData FirstC="{k % channels}" IFD="0"><UUID FileName="f{k}.ome.tif">\n{ids[k]}'
            "</UUID></TiffData>"
            for k in reversed(range(tile * channels, (tile + 1) * channels))
        )
        + f'<Plane PositionX="{0.72 * tile}" PositionY="0"/></Pixels></Image>'
        for tile in range(len(names) // channels)
    )
    for k, name in enumerate(names):
        root = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
        xml = f'<?xml version="1.0"?>{root} UUID="{ids[k]}">{images}</OME>'
        tifffile.imwrite(folder / f"{name}.ome.tif", flat(10 + k), description=xml, metadata=None)


@pytest.mark.parametrize("names", [("g7", "g5", "g6"), ("f0", "f2", "f1"), ("f0", "f1", "last")])
def test_renamed_ome_files_are_found_by_their_uuid(tmp_path, names):
    write_set(tmp_path, names)
    for source in (tmp_path, tmp_path / f"{names[1]}.ome.tif"):
        project = nm.load(source)
        assert (values(project), project.tiles.ids) == (
            [10, 11, 12],
            tuple(f"{n}.ome" for n in names),
        )
        assert_allclose(places(project), [[0, 0], [180, 0], [360, 0]])
        assert not project.provenance.omissions


def test_ome_files_of_a_further_channel_are_kept(tmp_path):
    write_set(tmp_path, ["f0", "f1", "f2", "f3"], channels=2)
    for source in (tmp_path, tmp_path / "f0.ome.tif"):
        project = nm.load(source)
        assert values(project) == [10, 12]
        assert not project.omissions
        assert [image.files[1][-10:] for image in project.tiles.images] == [
            "f1.ome.tif",
            "f3.ome.tif",
        ]


@pytest.mark.parametrize("opened", ["m.tif", "m.tif.mdoc"])
def test_y_grows_upward_beside_a_tiff_stack_too(tmp_path, opened):
    tifffile.imwrite(tmp_path / "m.tif", flat(10, 11))
    (tmp_path / "m.tif.mdoc").write_text(MDOC)
    project = nm.load(tmp_path / opened)
    assert (places(project), values(project)) == ([[0, 0], [0, -90]], [10, 11])


@pytest.mark.parametrize("mdoc", ["m.ali.mdoc", "m.mdoc"])
def test_an_mrc_stack_of_any_suffix_with_its_mdoc(tmp_path, mdoc):
    mrcfile.write(tmp_path / "m.ali", flat(10, 11))
    (tmp_path / mdoc).write_text(MDOC)
    project = nm.load(tmp_path / "m.ali")
    assert (places(project), values(project)) == ([[0, 0], [0, 90]], [10, 11])


@pytest.mark.parametrize(("flags", "record"), [(2, "<HHh"), (3, "<2xHHh"), (15, "<2xHHh6x")])
def test_pieces_in_the_extended_header_of_a_four_bit_stack(tmp_path, flags, record):
    extended = struct.pack(record, 0, 0, 2) + struct.pack(record, 40_000, 90, 2)
    header = bytearray(1024)
    struct.pack_into("<10i3f", header, 0, 200, 100, 2, 101, 0, 0, 0, 200, 100, 2, 4000, 2000, 40)
    struct.pack_into("<3i", header, 64, 1, 2, 3)
    struct.pack_into("<i", header, 92, len(extended))
    struct.pack_into("<2h", header, 128, len(extended) // 2, flags)
    (tmp_path / "m.dat").write_bytes(header + extended + b"\x33" * 10_000 + b"\x55" * 10_000)
    project = nm.load(tmp_path / "m.dat")
    assert (places(project), values(project)) == ([[0, 0], [40_000, 90]], [3, 5])
    assert (project.tiles.z.tolist(), project.tiles.imaging.pixel_size_nm) == ([2, 2], 2)


def test_a_stack_is_placed_by_a_piece_list_or_on_a_grid(tmp_path):
    mrcfile.write(tmp_path / "m.st", flat(10, 11))
    assert nm.load(tmp_path / "m.st").provenance.layout == "unknown"
    project = nm.load(tmp_path / "m.st", columns=2)
    assert (places(project), values(project)) == ([[0, 0], [180, 0]], [10, 11])
    (tmp_path / "m.pl").write_text("     0     0   0\n   170    -5   0\n")
    for name in ("m.st", "m.pl"):
        assert places(nm.load(tmp_path / name)) == [[0, 0], [170, -5]]
    (tmp_path / "m.pl").write_text("0 0 0\n")
    with pytest.raises(nm.MontageError, match="1 piece, for a stack of 2 frames"):
        nm.load(tmp_path / "m.st")


@pytest.mark.parametrize("suffix", [".ali", ".preali"])
def test_a_folder_of_mrc_images_of_any_suffix(tmp_path, suffix):
    for k in range(2):
        mrcfile.write(tmp_path / f"r0_c{k}{suffix}", flat(10 + k))
    assert values(nm.load(tmp_path)) == [10, 11]
