"""Names that a pattern explains."""

import pytest

import napari_montage as nm
from tests.formats.folders.test_folders import SQUARE, cells, fill


def made(folder, spelling, **more):
    names = [
        spelling.format(z=z, r=r, c=c, k=k, letter="AB"[r], **more)
        for z in (3, 11)
        for k, (c, r) in enumerate(SQUARE)
    ]
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    fill(folder, names)
    return names


@pytest.mark.parametrize(
    ("spelling", "pattern", "columns"),
    [
        ("img_{z}_{c}_{r}.tif", "img_{z}_{col}_{row}.tif", 0),
        ("7{c:02}{r:03}{z}.tif", "7{col:2}{row:03d}{z}.tif", 0),
        ("{k}9{c:03}{r:03}.{z}.0.TIF", "*{col:3}{row:3}.{z}.0.tif", 0),
        ("s{z}/{r}/(a) {c}_{z:03}.tif", "s{z}\\{row}\\(a) {col}_{z}.tif", 0),
        ("{letter}{c}-{z}.tif", "{row}{col:1}-{z}.tif", 0),
        ("{z}_{k}.tif", "{z}_{i}.tif", 2),
        ("{z}_{c}00{k}_{r}00{k}.tif", "{z}_{x}_{y}.tif", 0),
    ],
)
def test_fields_give_sections_and_places(tmp_path, spelling, pattern, columns):
    names = made(tmp_path, spelling)
    project = nm.load(tmp_path, pattern=pattern, columns=columns)
    assert [image.path for image in project.tiles.images] == [str(tmp_path / n) for n in names]
    assert list(cells(project).values()) == SQUARE * 2 and not project.omissions
    assert project.tiles.z.tolist() == [3] * 4 + [11] * 4


def test_x_and_y_are_pixels_if_they_can_be_and_an_index_alone_tells_no_layout(tmp_path):
    fill(tmp_path, ["1_-15.5_0.tif", "2_0_1.tif"])
    project = nm.load(tmp_path, pattern="*_{x}_{y}.tif")
    assert project.stage.coefficients[:, 0].tolist() == [[-15.5, 0], [0, 1]]
    assert nm.load(tmp_path, pattern="{i}_*.tif").provenance.layout == "unknown"


def test_channels_and_times_are_kept_and_what_is_lacking_is_in_the_ledger(tmp_path):
    for dye, time in (("GFP", 1), ("DAPI", 2), ("DAPI", 1)):
        first = made(tmp_path, "{z}_{r}_{c}_{dye}_{time}.tif", dye=dye, time=time)
    fill(tmp_path, ["map.tif"])
    (tmp_path / first.pop()).unlink()
    project = nm.load(tmp_path, pattern="{z}_{row}_{col}_{c}_{t}.tif")
    assert [f"{name}.tif" for name in project.tiles.ids] == [*first, "11_1_1_GFP_1.tif"]
    layers = project.tiles.imaging.layers
    assert (layers.shape, layers.names) == ((2, 2, 1), ("DAPI", "GFP"))
    counts = {omission.kind: omission.number for omission in project.omissions}
    assert counts == {"channel": 8, "file": 1}  # No tile has GFP at time 2.
    assert sum(len(image.files) for image in project.tiles.images) == 23


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("{row}{col}.tif", "need widths"),
        ("{rows}.tif", r"\{rows\} is none of"),
        ("{row.tif", "braces do not pair"),
        ("{row:x}.tif", "no width"),
        ("img_{row}.tif", "no file fits.*'3_0_0.tif'"),
        ("*_{row}_{col}.tif", "the same place"),
    ],
)
def test_faults_are_named(tmp_path, pattern, cause):
    made(tmp_path, "{z}_{r}_{c}.tif")
    with pytest.raises(nm.MontageError, match=cause):
        nm.load(tmp_path, pattern=pattern)
