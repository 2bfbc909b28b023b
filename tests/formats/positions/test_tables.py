"""Tables of positions and of matches: units, heights, comments and awkward cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.records.ledger import unasked
from napari_montage.formats.positions.heights import sections_by_height
from napari_montage.simulate.section import write_image

GRID = [(180 * column, 90 * row) for row in range(3) for column in range(3)]
FOCUS = [25.106, 25.093, 25.121, 25.088, 25.110, 25.097, 25.102, 25.115, 25.099]


@pytest.fixture
def load(tmp_path):
    for name in ["a", "b", "#c", *(f"t{k}" for k in range(18))]:
        write_image(tmp_path / f"{name}.png", np.full((100, 200), 9, np.uint8))

    def read(table, matches=None, **options):
        (tmp_path / "t.csv").write_bytes(table.encode())
        if matches:
            (tmp_path / "m.csv").write_bytes(matches.encode())
        return nm.load(tmp_path / "t.csv", matches and tmp_path / "m.csv", **options)

    return read


def places(project):
    return project.stage.coefficients[:, 0].tolist()


def with_heights(header, heights, scale=1):
    rows = zip(GRID * 2, heights, strict=False)
    return header + "".join(
        f"\nt{k}.png,{x * scale},{y * scale},{z}" for k, ((x, y), z) in enumerate(rows)
    )


@pytest.mark.parametrize(
    ("title", "nanometres"),
    [
        ("{} (microns)", 1e3),
        ("{} [Micrometre]", 1e3),
        ("{}_micron", 1e3),
        ("{} in µm", 1e3),
        ("{}/μm", 1e3),
        ("{} (Âµm)", 1e3),
        ("Stage{}um", 1e3),
        ("{} (stage mm)", 1e6),
        ("{} (Angstrom)", 0.1),
        ("{} (Å)", 0.1),
        ("{} (Ångström)", 0.1),
        ("{} (nanometers)", 1),
        ("{} (m)", 1e9),
        ("centre {} (nm)", 1),
        ("{} (pixels)", 2),
        ("{}_min", 2),
        ("{} position", 2),
    ],
)
def test_units_in_their_usual_spellings(load, title, nanometres):
    header = f"file,{title.format('x')},{title.format('y')}"
    project = load(f"{header}\na.png,0,0\nb.png,4,-2\n", pixel_size=2.0)
    assert_allclose(places(project)[1], [2 * nanometres, -nanometres])


@pytest.mark.parametrize(
    "head",
    [
        "file,x (furlongs),y (furlongs)",
        "file,x_furlongs,y_furlongs",
        "file,x,y\n,furlongs,furlongs",
        "file,x (10 nm),y (10 nm)",
    ],
)
def test_an_unknown_unit_is_refused(load, head):
    with pytest.raises(nm.MontageError, match=r"t\.csv.*'(furlongs|10 nm)', which is no known"):
        load(f"{head}\na.png,0,0\nb.png,4,-2\n", pixel_size=2.0)


@pytest.mark.parametrize(
    "head",
    [
        "file,x,y\n,µm,µm",
        "file,x,y\n-,[um],[um]",
        "file,x,y\n#,um,um",
        "file,x,y\nunit,(microns),(microns)",
        'file,"x\n(µm)","y\n(µm)"',
        "file x y\num um",
        "file x (um) y (um)",
    ],
)
def test_units_in_a_row_or_a_line_of_their_own(load, head):
    rows = "\na.png,0,0\nb.png,4,-2\n".replace(",", "," if "," in head else " ")
    assert places(load(head + rows, pixel_size=1000.0)) == [[0, 0], [4, -2]]
    with pytest.raises(nm.MontageError, match="give the pixel size"):
        load(head + rows)


def test_matches_in_a_unit_of_length_are_refused(load):
    tiles, row = "file,x,y\na.png,0,0\nb.png,180,0", "\na,b,190,5,10,5"
    assert len(load(tiles, "p_id,q_id,px,py,qx,qy\n,,px,px,px,px" + row).matches) == 1
    with pytest.raises(nm.MontageError, match=r"m\.csv.*'px \(um\)' is in 'um'"):
        load(tiles, "p_id,q_id,px (um),py (um),qx (um),qy (um)" + row)


@pytest.mark.parametrize(
    ("header", "heights", "scale"),
    [
        ("file,x (um),y (um),z (um)", FOCUS, 0.004),
        ("file,x,y,z", FOCUS, 1),
        ("file,x,y,z (nm)", [round(1000 * z) for z in FOCUS], 1),
        ("file,x,y,z (um)", np.repeat([25.1, 25.2, 25.3], 3), 1),
        ("file,x,y,z (um)", [*FOCUS, 25.104], 1),
    ],
)
def test_the_height_of_the_focus_makes_one_section(load, header, heights, scale):
    project = load(with_heights(header, heights, scale), pixel_size=4.0)
    assert set(project.tiles.z.tolist()) == {0}
    assert "make 1 section" in project.provenance.notes[0]


@pytest.mark.parametrize(
    ("header", "heights", "wanted"),
    [
        ("file,x,y,z (um)", [*FOCUS, *np.add(FOCUS[::-1], 0.5)], [0, 1]),
        ("file,x,y,z (um)", [*FOCUS, *np.add(FOCUS, 0.005)], [0, 1]),
        ("file,x,y,z (um)", np.repeat([0.05, 0.1], 9), [0.05, 0.1]),
        ("file,x,y,z", np.repeat([3, 3.1], 9), [3, 3.1]),
        ("file,x,y,z", np.repeat([7, 4], 9), [7, 4]),
    ],
)
def test_the_same_ground_at_another_height_is_another_section(load, header, heights, wanted):
    assert load(with_heights(header, heights)).tiles.z.tolist() == np.repeat(wanted, 9).tolist()


@pytest.mark.parametrize("overlap", [0.0, 0.1, 0.3, 0.6])
@pytest.mark.parametrize("sections", [1, 2, 5])
def test_heights_of_random_series(sections, overlap):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        grid = np.indices(rng.integers(2, 6, 2)).reshape(2, -1).T * (1 - overlap)
        truth = np.repeat(np.arange(sections), len(grid))
        corners = np.tile(grid, (sections, 1)) + rng.uniform(-0.15, 0.15, (sections, 2))[truth]
        corners += rng.normal(0, 0.005, corners.shape)
        z = (25 + 0.05 * truth + rng.normal(0, 0.003, len(truth))).round(3)
        assert sections_by_height(z, corners).tolist() == truth.tolist(), seed


def test_a_column_of_sections_wins_over_the_height(load):
    project = load("file,x,y,z (um),section\na.png,0,0,25.1,4\nb.png,180,0,25.3,5\n")
    assert project.tiles.z.tolist() == [4, 5]


def test_a_table_of_several_channels_has_one_tile_for_each_place(load):
    assert len(load(with_heights("file,x,y,channel", ["SE"] * 9 + ["BSE"] * 9)).tiles) == 9


@pytest.mark.parametrize(
    ("table", "ids"),
    [
        ("id,file,x,y\n7,a.png,0,0\n#8,b.png,180,0\n# a remark, no more", ("7", "#8")),
        ("id file x y\n#7 a.png 0 0\n#8 b.png 180 0", ("#7", "#8")),
        ("file,x,y\na.png,0,0\n#c.png,180,0", ("a", "#c")),
        ("a.png 0 0\n#c.png 180 0", ("a", "#c")),
        ("name,file,x,y\nleft,a.png,0,0\nright,b.png,180,0", ("left", "right")),
        ("name,file,x,y\nbrain,a.png,0,0\nbrain,b.png,180,0", ("a", "b")),
        ("file,x,y,x_microns,y_microns\na.png,0,0,5,5\nb.png,180,0,6,5", ("a", "b")),
        ("name,x,y\na.png,0,0\nb.png,180,0", ("a", "b")),
        ("file,x,y,z\na.png,0,0,\nb.png,180,0,", ("a", "b")),
        ('file,x,y,note\na.png,0,0,"torn,\n\n# ""badly"""\nb.png,180,0,', ("a", "b")),
        ('note,file,x,y\n"torn\r\nedge",a.png,0,0\n5" wafer,b.png,180,0', ("a", "b")),
    ],
)
def test_every_row_is_a_tile(load, table, ids):
    project = load(table)
    assert (project.tiles.ids, places(project)) == (ids, [[0, 0], [180, 0]])
    assert all(image.found for image in project.tiles.images)
    assert not project.provenance.omissions


@pytest.mark.parametrize(
    "table",
    [
        "file,x,y\na.png,0,0\n#b.png,180,0",
        "id,file,x,y\n7,a.png,0,0\n# 8,b.png,180,0",
        "id,file,x,y\n7,a.png,0,0\n#7,b.png,0,0",
        "a.png 0 0\n#b.png 180 0",
        "dim = 2\na.png; ; (0, 0)\n#b.png; ; (180, 0)",
    ],
)
def test_a_row_made_into_a_comment_is_named(load, table):
    project = load(table)
    (omission,) = project.provenance.omissions
    assert (len(project.tiles), omission.names, omission.asked) == (1, ("b.png",), True)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('file,x,y,note\na.png,0,0,"\nb.png,180,0,"', "line 2: a quote opens here"),
        ('file,x,y,note\na.png,0,0,"one\ntwo"\nb.png,?,0', "line 4: x '\\?'"),
        ("file,x,y,z\na.png,0,0,1\nb.png,180,0,", "line 3: z is empty"),
        ("0 0 1 0 a.png\n0 1 1 0 180 0 1 0 1 0 0 b.png", "line 1: 5 fields"),
        ("dim = 2\na.png (0, 0)\nb.png; ; (180, 0)", "line 2: this is not of the form"),
    ],
)
def test_no_row_is_lost_without_a_word(load, table, message):
    with pytest.raises(nm.MontageError, match=rf"t\.csv, {message}"):
        load(table)


def test_matches_with_a_hash_in_an_id_an_empty_weight_and_a_comment(load):
    project = load(
        "id,file,x,y\n7,a.png,0,0\n#8,b.png,180,0",
        'p_id,q_id,px,py,qx,qy,weight,note\n#8,7,10,5,190,5,,"on\ndust"\n7,#8,191,6,11,6,0.5\n'
        "#7,#8,0,0,0,0,1\n",
    )
    assert project.matches.p.tolist() == [[190, 5], [191, 6]]
    assert project.matches.weight.tolist() == [1, 0.5]
    assert not unasked(project.provenance.omissions)


def test_heights_of_tiles_without_images(load):
    patches = "file,x,y,z\nno1.png,0,0,25.1\nno2.png,900,0,25.2\nno3.png,300000,0,25.4\n"
    assert load(patches).tiles.z.tolist() == [0, 0, 0]
    twice = with_heights("file,x,y,z", [*FOCUS, *np.add(FOCUS, 0.5)]).replace("\nt", "\nno")
    assert load(twice).tiles.z.tolist() == [0] * 9 + [1] * 9
