"""What holds for each program's acquisition: it stitches, however its files were last saved."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.records.ledger import unasked
from napari_montage.formats.microscopes.known import MICROSCOPES
from napari_montage.formats.recognise import recognise
from tests.formats.microscopes import acquisitions
from tests.formats.microscopes.acquisitions import SECTIONS, WRITERS, shots_of, worst_error

TEXTS = (".txt", ".xml", ".ve-mif", ".yaml", ".pl")
SAVINGS = {
    "Notepad": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252 with blank lines": lambda text: ("\n" + text + "\n\n").encode("cp1252"),
}


@pytest.mark.parametrize("program", WRITERS)
def test_two_sections_stitch_to_half_a_pixel(tmp_path, program):
    made = WRITERS[program](tmp_path)
    ids, sections = [], set()
    for file in made.files:
        project = nm.load(file)
        assert project.tiles.z.tolist() == [shot.z for shot in shots_of(project, made)]
        assert not unasked(project.provenance.omissions)
        if program not in ("multisem", "mist"):
            assert project.tiles.imaging.pixel_size_nm == pytest.approx(acquisitions.PIXEL_NM)
        if program != "fastem by names":
            assert worst_error(project, made, project.stage, "planned") < 0.25
        ids += project.tiles.ids
        for z in set(project.tiles.z.tolist()):
            solved = nm.solve(nm.find_matches(nm.load(file, z=z)))
            assert worst_error(solved, made, solved.solution.transforms) < 0.5
            sections.add(z)
    assert (sections, len(set(ids))) == (set(SECTIONS), 12)


@pytest.mark.parametrize("program", WRITERS)
def test_the_folder_of_an_acquisition_opens_whole(tmp_path, program):
    made = WRITERS[program](tmp_path)
    project = nm.load(tmp_path)
    shots = shots_of(project, made)
    assert len(shots) == len(set(shots)) == 12
    assert project.tiles.z.tolist() == [shot.z for shot in shots]
    assert not unasked(project.provenance.omissions)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("program", WRITERS)
def test_files_that_were_moved_and_saved_again_read_alike(tmp_path, monkeypatch, program, saving):
    file = WRITERS[program](tmp_path / "first").files[0]
    clean = nm.load(file)
    moved = Path(shutil.move(tmp_path / "first", tmp_path / "Größe 2"))
    for path in [path for path in moved.rglob("*") if path.is_file()]:
        if path.suffix in TEXTS:
            path.write_bytes(SAVINGS[saving](path.read_text(encoding="utf-8")))
        elif path.suffix != ".st":
            path.rename(path.with_suffix(path.suffix.upper()))
    monkeypatch.chdir(moved / file.parent.relative_to(tmp_path / "first"))

    project = nm.load(file.name)

    assert project.tiles.ids == clean.tiles.ids
    assert project.tiles.z.tolist() == clean.tiles.z.tolist()
    assert project.tiles.imaging == clean.tiles.imaging
    assert all(image.found for image in project.tiles.images)
    assert_allclose(project.stage.coefficients, clean.stage.coefficients)


@pytest.mark.parametrize("program", ["maps", "maps stitching data", "atlas"])
@pytest.mark.parametrize("entity", ['"8"', 'SYSTEM "secret.txt"'])
def test_entities_are_never_expanded(tmp_path, program, entity):
    file = WRITERS[program](tmp_path).files[0]
    text = file.read_text(encoding="utf-8").split("?>")[-1].replace(">8.0<", ">&size;<")
    file.write_text(f"<!DOCTYPE a [<!ENTITY size {entity}>]>{text}", encoding="utf-16")
    with pytest.raises(nm.MontageError, match=f"{file.name}: .*declares entities"):
        nm.load(file)


@pytest.mark.parametrize(
    "program", [p for p in WRITERS if p not in ("imod header", "fastem by names")]
)
def test_a_file_that_is_cut_off_is_refused_with_its_line(tmp_path, program):
    file = WRITERS[program](tmp_path).files[0]
    cut = {"mist": 22, "imod": 6, "multisem": 14, "fastem": 6}.get(program, 12)
    file.write_bytes(file.read_bytes()[:-cut])
    with pytest.raises(nm.MontageError, match=rf"{file.name}.*line \d+"):
        nm.load(file)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("positions.txt", "file,x,y\n000_000_0.tiff,0,0\n"),
        ("imagelist_1.txt", "a.tif;0;0;100;100\n"),
        ("full_image_coordinates.txt", "a.bmp\t0\t0\n"),
        ("img-relative-positions-0.txt", "west: a.tif; b.tif; 0.9; 230; 2\n"),
        ("tag.xml", "<Fibics><MosaicInfo><X>0</X></MosaicInfo></Fibics>"),
        ("a.ve-updates", "<MosaicInfo><Tile/></MosaicInfo>"),
        ("settings.yaml", "pixel_size: 4\n"),
    ],
)
def test_files_that_only_look_alike_are_not_taken(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert recognise(tmp_path / name) not in MICROSCOPES
