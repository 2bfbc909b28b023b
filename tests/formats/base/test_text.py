"""Layouts and tables, clean and as people really save them."""

import gzip
import unicodedata

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.formats.base.table import write_csv
from napari_montage.simulate.section import write_image

LAYOUT = (
    "3\t0\t1.000000\t0.000000\t0.000000\t0.000000\t1.000000\t0.000000\t0\t0\t0\t"
    "old/Café run/a 1.png\n"
    "3\t1\t1.000000\t0.010000\t180.500000\t-0.010000\t1.000000\t2.000000\t1\t0\t0\t"
    "old/Café run/b.png\n"
)
TABLE = (
    "p_id\tq_id\tpx\tpy\tqx\tqy\tweight\n"
    "0\t1\t185.5\t10\t5.25\t10\t1\n1\t0\t10\t50.5\t190\t50\t0.5\n"
)


def decimal_commas(text):
    return text.replace("\t", ";").replace(".", ",").replace(",png", ".png")


SAVINGS = {
    "clean": str.encode,
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "windows": lambda t: t.replace("/", "\\").encode("cp1252"),
    "decomposed": lambda t: unicodedata.normalize("NFD", t).encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
    "spaces": lambda t: t.replace("\t", "   ").encode(),
    "commas": lambda t: t.replace("\t", ",").encode(),
    "decimal commas": lambda t: decimal_commas(t).encode(),
    "quoted": lambda t: "".join(
        '"' + line.replace("\t", '","') + '"\n' for line in t.splitlines()
    ).encode(),
    "title": lambda t: ("Section 3, 24 Dec 2026\n\n" + t).encode(),
    "blank lines": lambda t: t.replace("\n", "\t\n\n\t\t\n# note\n").encode(),
    "upper case": lambda t: t.upper().encode(),
    "no last newline": lambda t: t.strip().encode(),
}


@pytest.fixture
def folder(tmp_path):
    for name in ("a 1.png", "b.png"):
        write_image(tmp_path / "Café run" / name, np.full((100, 200), 9, np.uint8))
    (tmp_path / "layout.txt").write_bytes(LAYOUT.encode())
    return tmp_path


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(folder, saving):
    (folder / "layout.txt").write_bytes(SAVINGS[saving](LAYOUT))
    (folder / "matches.csv").write_bytes(SAVINGS[saving](TABLE))
    project = nm.load(folder / "layout.txt", folder / "matches.csv")
    assert project.stage.coefficients[1].tolist() == [[180.5, 2], [1, -0.01], [0.01, 1]]
    assert [image.path for image in project.tiles.images] == [
        str(folder / "Café run" / n) for n in ("a 1.png", "b.png")
    ]
    assert (project.tiles.size.tolist(), project.tiles.z.tolist()) == ([[200, 100]] * 2, [3, 3])
    assert project.matches.p.tolist() == [[185.5, 10], [190, 50]]
    assert project.matches.q.tolist() == [[5.25, 10], [10, 50.5]]
    assert project.matches.weight.tolist() == [1, 0.5]


@pytest.mark.parametrize("number", ["1,180.5", "1.180,5", "1\xa0180,5", "1 180.5", "1'180.5"])
def test_thousands_separators_that_cannot_be_decimal_marks(folder, number):
    (folder / "layout.txt").write_bytes(
        LAYOUT.replace("0.000000\t0.000000", f"0\t{number}", 1).encode()
    )
    project = nm.load(folder / "layout.txt")
    assert project.stage.coefficients[0].tolist() == [[1180.5, 0], [1, 0], [0, 1]]
    assert project.tiles.images[0].found


def test_columns_go_by_name_not_by_place(folder):
    (folder / "m.csv").write_text("Y2,X2,note,Tile 2,Y1 (px),X1 (px),Tile 1\n4,3,fine,1,2,1,0\n")
    matches = nm.load(folder / "layout.txt", folder / "m.csv").matches
    assert (matches.p.tolist(), matches.q.tolist(), matches.weight.tolist()) == (
        [[1, 2]],
        [[3, 4]],
        [1],
    )


def test_a_saved_layout_changes_only_its_six_numbers(folder):
    (folder / "layout.txt").write_bytes(LAYOUT.replace("\n", "\t2\n").encode())
    (folder / "m.tsv").write_text(TABLE)
    project = nm.solve(nm.load(folder / "layout.txt", folder / "m.tsv"))
    for name in ("out.txt", "out.json"):
        nm.save(project, folder / name)
        again = nm.load(folder / name)
        assert_array_equal(again.stage.coefficients, project.solution.transforms.coefficients)
        assert again.tiles.images == project.tiles.images
    fields = (folder / "out.txt").read_bytes().decode().splitlines()[1].split("\t")
    assert fields[:2] + fields[8:] == ["3", "1", "1", "0", "0", "old/Café run/b.png", "2"]


def test_renders_own_layout_with_a_polynomial(tmp_path):
    tail = "1\t0\tnull\t/x/a.png\tnull\tnull\t12.0\thttp://host/t\n"
    (tmp_path / "l.txt").write_text(
        f"7.1\ta\t1\t0\t5\t0\t1\t6\t{tail}7.1\tb\t12\t9\t1\t0\t0.5\t0\t0\t8\t0\t1\t0\t0\t0\t{tail}"
    )
    project = nm.load(tmp_path / "l.txt")
    assert (project.tiles.z.tolist(), project.tiles.groups) == ([12, 12], ("7.1", "7.1"))
    assert project.stage.apply_each(np.array([[2.0, 3], [2, 3]])).tolist() == [[7, 9], [13, 11]]


def test_ids_that_repeat_between_sections_are_joined_by_group(folder):
    (folder / "layout.txt").write_bytes((LAYOUT + LAYOUT.replace("3\t", "4\t")).encode())
    (folder / "m.csv").write_text("p_group,p_id,q_group,q_id,px,py,qx,qy\n4,0,4.0,1,1,2,3,4\n")
    project = nm.load(folder / "layout.txt", folder / "m.csv")
    assert project.tiles.ids == ("0.3.0", "1.3.0", "0.4.0", "1.4.0")
    assert project.matches.pairs.tolist() == [[2, 3]]


@pytest.mark.parametrize(
    ("layout", "table", "message"),
    [
        (
            LAYOUT.replace("180.500000", "NaN"),
            TABLE,
            "layout.txt, line 2: tx 'NaN' is not a number",
        ),
        (LAYOUT.replace("0.000000", "x", 1), TABLE, "layout.txt, line 1: b 'x' is not a number"),
        (LAYOUT[:110], TABLE, "layout.txt, line 2: 5 fields"),
        (LAYOUT.replace("3\t1\t", "3\t0\t"), TABLE, "layout.txt: the tile id '0' occurs twice"),
        (
            LAYOUT,
            TABLE.replace("185.5", "1,185"),
            "m.csv, line 2: px '1,185' could have a decimal comma",
        ),
        (LAYOUT, TABLE.replace("\t", ",").replace("185.5", "185,5"), "m.csv, line 2: 8 fields"),
        (LAYOUT, TABLE.replace("\t0.5", "\t-0.5"), "m.csv, line 3: the weight -0.5 is negative"),
        (LAYOUT, TABLE.replace("190", ""), "m.csv, line 3: qx is missing"),
        (LAYOUT, TABLE.replace("weight", "X1"), "m.csv, line 1: two columns give px"),
        (LAYOUT, "0,1,5,5,6,6\n", "m.csv.*needs a header row"),
    ],
    ids=range(10),
)
def test_faults_are_named_with_their_line(folder, layout, table, message):
    (folder / "layout.txt").write_bytes(layout.encode())
    (folder / "m.csv").write_text(table)
    with pytest.raises(nm.MontageError, match=message):
        nm.load(folder / "layout.txt", folder / "m.csv")


def test_images_elsewhere_are_found_in_a_given_folder(folder, tmp_path_factory):
    layout = tmp_path_factory.mktemp("away") / "layout.txt"
    layout.write_bytes(LAYOUT.encode())
    assert "size of 2 tiles is unknown" in nm.load(layout).provenance.notes[0]
    assert all(image.found for image in nm.load(layout, images=folder / "Café run").tiles.images)


def test_one_file_is_not_given_to_two_tiles_of_the_same_name(folder):
    (folder / "layout.txt").write_bytes(LAYOUT.replace("old/Café run/a 1", "other/b").encode())
    images = nm.load(folder / "layout.txt", images=folder / "Café run").tiles.images
    assert not any(image.found for image in images)


def test_text_stays_text_in_a_csv(tmp_path):
    write_csv(tmp_path / "t.csv", ["id", "x"], [["=1+1", -2.5], ["a,b", 1]])
    assert (tmp_path / "t.csv").read_text() == 'id,x\n\'=1+1,-2.5\n"a,b",1\n'
