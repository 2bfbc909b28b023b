"""What loading leaves out of matches and sections, and where it looks for matches."""

import json

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.simulate.section import write_image
from tests.helpers import dump, leaf, spec


def tiles(folder, **sections):
    specs = [
        spec(name, leaf(f"1 0 0 1 {180 * k} 0"), z=float(z))
        for k, (name, z) in enumerate(sections.items())
    ]
    return dump(folder / "tiles.json", specs)


def pair(p, q, p_group="1.0", q_group=None):
    points = {"p": [[190, 195], [5, 90]], "q": [[10, 15], [5, 90]], "w": [1, 1]}
    groups = {"pGroupId": p_group, "qGroupId": q_group or p_group}
    return {"pId": p, "qId": q, **groups, "matches": points}


def ledger(project):
    return [(o.kind, o.number, o.names, o.asked) for o in project.provenance.omissions]


@pytest.mark.parametrize(
    ("more", "wanted"),
    [
        ([pair("b", "c")], [("match", 2, ("c",), False)]),
        ([pair("b", "c"), pair("c", "d")], [("match", 4, ("c", "d"), False)]),
        ([pair("c", "d", "2.0"), pair("b", "c", "1.0", "2.0")], [("match", 4, (), True)]),
        ([pair("c", "d")], [("match", 2, (), True)]),
        (
            [pair("b", "e"), pair("c", "d", "2.0")],
            [("match", 2, ("e",), False), ("match", 2, (), True)],
        ),
    ],
)
def test_matches_to_missing_tiles_are_a_loss_unlike_those_of_other_sections(tmp_path, more, wanted):
    source = tiles(tmp_path, a=1, b=1)
    project = nm.load(source, dump(tmp_path / "m.json", [pair("a", "b"), *more]))
    assert ledger(project) == wanted
    assert project.provenance.skipped_matches == 2 * len(more)
    nm.save(project, tmp_path / "p.montage")
    clean = dump(tmp_path / "clean.json", [pair("a", "b")])
    assert ledger(nm.load(tmp_path / "p.montage", clean)) == []


def test_a_tile_missing_from_a_section_that_is_not_chosen_is_no_loss(tmp_path):
    source = tiles(tmp_path, a=1, b=1, c=2, d=2)
    matches = dump(
        tmp_path / "m.json", [pair("a", "b"), pair("c", "d", "2.0"), pair("d", "e", "2.0")]
    )
    assert ledger(nm.load(source, matches, z=1)) == [
        ("match", 2, (), True),
        ("section", 1, ("2",), True),
    ]
    assert ledger(nm.load(source, matches, z=2))[0] == ("match", 2, ("e",), False)


def test_an_image_of_a_section_that_is_not_chosen_is_still_an_input(tmp_path, capsys):
    for name in ("z0_r0_c0", "z1_r0_c0"):
        write_image(tmp_path / f"{name}.png", np.full((64, 64), 9, np.uint8))
    target = tmp_path / "z1_r0_c0.png"
    before = target.read_bytes()
    assert nm.load(tmp_path, z=0).provenance.other_inputs == (str(target),)
    assert main(["render", str(tmp_path), "--z", "0", "-o", str(target)]) != 0
    assert "is an input" in capsys.readouterr().err
    assert target.read_bytes() == before


def test_a_folder_of_matches(tmp_path):
    source, folder = tiles(tmp_path, a=1, b=1, c=1), tmp_path / "matches"
    folder.mkdir()
    with pytest.raises(nm.MontageError, match="holds no files of point matches"):
        nm.load(source, folder)
    dump(folder / "1.json", [pair("a", "b")])
    dump(folder / "2.json", [])
    (folder / "3.csv").write_text("p_id,q_id,px,py,qx,qy\nb,c,190,5,10,5\n")
    (folder / "README.md").write_text("Found on Monday.")
    dump(folder / "report.json", {"matches": 3})
    project = nm.load(source, folder)
    assert (len(project.matches), project.matches.pairs.tolist()) == (3, [[0, 1], [1, 2]])
    assert str(folder / "3.csv") in project.provenance.other_inputs
    (folder / "4.json").write_text("")
    with pytest.raises(nm.MontageError, match=r"4\.json: the file is empty"):
        nm.load(source, folder)


@pytest.mark.parametrize("comment", ["// from SIFT\n", "# from SIFT\n", "/* from\nSIFT */"])
@pytest.mark.parametrize("indent", [None, 1])
def test_a_comment_in_json_is_named_as_the_cause(tmp_path, comment, indent):
    source = tiles(tmp_path, a=1, b=1)
    (tmp_path / "m.txt").write_text(comment + json.dumps([pair("a", "b")], indent=indent))
    with pytest.raises(nm.MontageError, match=r"m\.txt, line 1.*JSON allows no comments"):
        nm.load(source, tmp_path / "m.txt")
    source.write_text(comment + source.read_text())
    with pytest.raises(nm.MontageError, match=r"tiles\.json, line 1.*JSON allows no comments"):
        nm.load(source)
