"""What happens when the user goes on while tiles are being stitched at once."""

import threading

import pytest

import napari_montage as nm
from napari_montage.core.errors import MontageError
from napari_montage.ui.actions import preferences, slow_edits
from napari_montage.workflow.matching import match_all
from tests.helpers import imaged


@pytest.fixture
def folder(tmp_path):
    imaged(tmp_path / "tiles", 2, 2, size=(256, 256))
    preferences.set_stitches_at_once(True)
    return tmp_path / "tiles"


def open_and_hold(user, monkeypatch, folder):
    """Open tiles, whose stitching goes on only once the event that is returned is set."""
    go_on = threading.Event()

    def held(project, progress):
        while not go_on.wait(0.01):
            progress("Waiting", 0.0)
        return match_all(project, progress)

    monkeypatch.setattr(slow_edits, "match_all", held)
    user.pick(folder)
    user.press(user.dock.load.open, wait=False)
    user.wait_until(lambda: user.dock.badge.why.text() == "Matching the tiles.")
    return go_on


def test_a_new_grid_is_stitched_without_a_complaint(user, monkeypatch, folder, errors):
    go_on = open_and_hold(user, monkeypatch, folder)
    user.press(user.dock.solve.check, wait=False)
    user.dock.input.grid.widgets["overlap"].value = 15
    go_on.set()
    user.wait()
    assert (user.verdict, errors) == ("Ready", [])
    assert user.project.provenance.reading.overlap == 15
    user.type_into(user.dock.input.grid.widgets["overlap"].native, "12")
    user.key("Ctrl+Z", user.dock)
    assert user.hub.session.steps == (
        ["Overlap (%)", "Find matches", "Overlap (%)"],
        ["Find matches"],
    )


def test_cancelled_stitching_stays_so_and_opened_matches_take_its_place(
    user, monkeypatch, folder, errors
):
    matches = folder.parent / "matches.json"
    nm.save_matches(nm.solve(nm.find_matches(nm.load(folder))), matches)
    open_and_hold(user, monkeypatch, folder)
    user.press(user.dock.activity.cancel)
    user.type_into(user.dock.input.grid.widgets["overlap"].native, "15")
    assert (len(user.project.matches), user.dock.badge.next.text()) == (0, "Stitch")
    user.key("Ctrl+Z", user.dock)
    user.press(user.dock.badge.next, wait=False)
    user.press_and_pick(user.dock.load.open, matches)
    assert (user.hub.is_solved, errors) == (True, [])


def test_one_image_opens_its_folder_and_leaving_that_asks_nothing(user, folder):
    user.press_and_pick(user.dock.load.open, sorted(folder.iterdir())[0])
    assert (len(user.project.tiles), user.verdict) == (4, "Ready")
    user.press(user.dock.load.samples["section"])
    assert (len(user.project.tiles), user.questions) == (20, [])


def test_the_badge_says_why_stitching_failed_and_a_new_grid_tries_again(user, monkeypatch, folder):
    def needs_columns(project, progress):
        if not project.provenance.reading.columns:
            raise MontageError("Give the columns (--columns).")
        return match_all(project, progress)

    monkeypatch.setattr(slow_edits, "match_all", needs_columns)
    user.press_and_pick(user.dock.load.open, folder)
    assert user.dock.badge.why.text() == "Give the columns (“Columns”)."
    user.type_into(user.dock.input.grid.widgets["columns"].native, "2")
    assert user.verdict == "Ready"


def test_the_badge_leads_to_missing_images_which_are_then_stitched(user, folder):
    project = nm.load(folder)
    (table := folder.parent / "list" / "deep" / "tiles.csv").parent.mkdir(parents=True)
    places = zip(sorted(folder.iterdir()), project.stage.coefficients[:, 0], strict=True)
    table.write_text("file,x,y\n" + "".join(f"{p.name},{x},{y}\n" for p, (x, y) in places))
    user.press_and_pick(user.dock.load.open, table)
    assert user.dock.badge.next.text() == "Images…"
    user.press_and_pick(user.dock.badge.next, folder)
    assert user.verdict == "Ready"


def test_a_pattern_of_names_makes_sections_of_the_images(user, folder):
    preferences.set_stitches_at_once(False)
    for z, path in enumerate(sorted(folder.iterdir())):
        path.rename(path.with_stem(f"{z:02}"))
    user.press_and_pick(user.dock.load.open, folder)
    user.type_into(user.dock.input.pattern, "{z}" + path.suffix)
    assert (len(user.project.tiles), len(user.dock.volumes.standings)) == (1, 4)
    assert (user.verdict, user.dock.badge.next.text()) == ("Unchecked", "Export…")
