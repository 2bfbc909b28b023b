import struct
import zipfile

import cv2
import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.records.tile_images import Cutout, TileImage
from napari_montage.images.files.header import is_mrc
from napari_montage.images.sources.opening import image_size, size_of, source_of

VALUES = np.random.default_rng(0).integers(0, 256, (5, 6, 7), np.uint8)


def decode(path, page=0):
    return source_of(TileImage(path=path, page=page)).read()


def write_mrc(path, data, mode, size, *, order="<", flags=None, version=0, limits=(0, 0)):
    header = bytearray(1024)
    struct.pack_into(order + "4i", header, 0, *size, mode)
    struct.pack_into(order + "3i2f", header, 64, 1, 2, 3, *limits)
    struct.pack_into(order + "i12xi", header, 92, 16, version)
    if flags is not None:
        struct.pack_into(order + "2i", header, 152, 1146047817, flags)
    path.write_bytes(header + b"\7" * 16 + data)
    return str(path)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("mode", "kind"), [(0, "u1"), (1, "i2"), (2, "f4"), (6, "u2"), (12, "f2")])
def test_mrc_is_read_under_any_name_in_either_byte_order(tmp_path, order, mode, kind):
    data = VALUES.astype(order + kind).tobytes()
    path = write_mrc(tmp_path / "a.ali", data, mode, (7, 6, 5), order=order)
    assert is_mrc(path)
    assert size_of(TileImage(path=path, page=4)) == (7, 6)
    assert_array_equal(decode(path, 4), VALUES[4])


def test_four_bit_mrc_has_the_low_half_first_and_pads_odd_rows(tmp_path):
    data = bytes([0, 0, 0, 0, 0x21, 0x03, 0xEF, 0x0D])
    path = write_mrc(tmp_path / "a.mrc", data, 101, (3, 2, 2))
    assert decode(path, 1).tolist() == [[1, 2, 3], [15, 14, 13]]
    path = write_mrc(tmp_path / "b.mrc", data, 0, (2, 2, 2), flags=16)
    assert image_size(path) == (4, 2)
    assert decode(path, 1).tolist() == [[1, 2, 3, 0], [15, 14, 13, 0]]


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ({"flags": 1}, -56),
        ({"flags": 0, "version": 20140}, 200),
        ({"version": 20140}, -56),
        ({"version": 20140, "limits": (0, 200)}, 200),
        ({"limits": (-56, 3)}, -56),
        ({}, 200),
    ],
)
def test_the_header_says_whether_mrc_bytes_are_signed(tmp_path, header, value):
    path = write_mrc(tmp_path / "a.mrc", bytes([200, 3]), 0, (2, 1, 1), **header)
    assert decode(path).tolist() == [[value, 3]]


def test_colour_mrc_is_read_and_a_fourier_transform_is_named(tmp_path):
    colour = np.moveaxis(VALUES[:3], 0, -1)
    path = write_mrc(tmp_path / "a.mrc", colour.tobytes(), 16, (7, 6, 1))
    assert_array_equal(decode(path), colour)
    with pytest.raises(nm.MontageError, match=r"b\.mrc: .*Fourier"):
        decode(write_mrc(tmp_path / "b.mrc", bytes(8), 4, (1, 1, 1)))


def test_other_files_are_not_taken_for_mrc(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((64, 64), np.uint8))
    (tmp_path / "a.csv").write_text("file,x,y\n" * 200)
    (tmp_path / "zeros").write_bytes(bytes(2000))
    assert not any(map(is_mrc, [*tmp_path.iterdir(), tmp_path, tmp_path / "absent"]))


def test_a_series_is_not_a_page(tmp_path):
    path = str(tmp_path / "a.ome.tif")
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(VALUES[:2], metadata={"axes": "CYX"})
        tiff.write(VALUES[2:4, :5], metadata={"axes": "CYX"})
    assert size_of(TileImage(path=path, series=1)) == (7, 5)
    assert_array_equal(source_of(TileImage(path=path, series=1)).read(), VALUES[2, :5])
    assert_array_equal(source_of(TileImage(path=path, series=1, page=1)).read(), VALUES[3, :5])
    with pytest.raises(nm.MontageError, match="it has 2 series"):
        size_of(TileImage(path=path, series=2))


@pytest.mark.parametrize("layout", ["contig", "separate"])
def test_five_channels_are_not_colour_but_three_are(tmp_path, layout):
    path, last = str(tmp_path / "a.tif"), np.moveaxis(VALUES, 0, -1)
    five, three = (VALUES, VALUES[:3]) if layout == "separate" else (last, last[..., :3])
    tifffile.imwrite(path, five, photometric="minisblack", planarconfig=layout)
    assert_array_equal(decode(path), VALUES[0])
    tifffile.imwrite(path, three, photometric="rgb", planarconfig=layout)
    assert_array_equal(decode(path), last[..., :3])


def test_a_one_bit_tiff_is_black_and_white(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VALUES[0] > 99, photometric="minisblack")
    assert_array_equal(decode(str(tmp_path / "a.tif")), (VALUES[0] > 99) * 255)


@pytest.mark.parametrize("error", [ZeroDivisionError, AssertionError, MemoryError, OverflowError])
def test_any_error_of_a_decoder_names_the_file(tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    tifffile.imwrite(tmp_path / "a.tif", VALUES[0])
    monkeypatch.setattr(tifffile.TiffPage, "asarray", fail)
    with pytest.raises(nm.MontageError, match=r"a\.tif: cannot be read"):
        decode(str(tmp_path / "a.tif"))
    monkeypatch.setattr(tifffile, "TiffFile", fail)
    with pytest.raises(nm.MontageError, match=r"a\.tif: cannot be read"):
        image_size(str(tmp_path / "a.tif"))


def test_a_frame_that_a_file_lacks_is_not_replaced_by_its_first(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), VALUES[0])
    tifffile.imwrite(tmp_path / "a.tif", VALUES[:2])
    with pytest.raises(nm.MontageError, match="frame 3 is asked for"):
        decode(str(tmp_path / "a.png"), 2)
    with pytest.raises(nm.MontageError, match="2 frames, and frame 3"):
        decode(str(tmp_path / "a.tif"), 2)


def test_a_zip_without_an_image_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("outline.roi", "")
    with pytest.raises(nm.MontageError, match=r"a\.zip: .*holds no TIFF"):
        decode(str(tmp_path / "a.zip"))


@pytest.mark.parametrize(
    ("cutout", "cause"),
    [
        (Cutout(dataset="/other", z=0), "no dataset '/other'"),
        (Cutout(dataset="/raw"), "5 planes, and the URL gives no z"),
        (Cutout(dataset="/raw", z=5), "is 7 × 6 × 5"),
        (Cutout(dataset="/raw", x=4, z=0, width=4), "x 4 to 8"),
    ],
)
def test_a_cutout_beyond_its_dataset_is_named(tmp_path, cutout, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw"] = VALUES
    with pytest.raises(nm.MontageError, match=rf"a\.h5: .*{cause}"):
        source_of(TileImage(path=str(tmp_path / "a.h5"), cutout=cutout)).read()
