from qtpy.QtCore import Qt

from tests.helpers import imaged, write_inputs
from tests.render_server import RenderServer


def fill_in(user, **texts):
    dialog = user.dock.load.url_dialog
    if not dialog.isVisible():
        user.press(user.dock.load.url)
    for name, text in texts.items():
        box = getattr(dialog, name)
        box.clear()
        user.qtbot.keyClicks(box, text)
    user.qtbot.keyClick(dialog.sections, Qt.Key.Key_Return)
    user.wait()
    return dialog


def test_a_section_of_a_stack_opens_from_its_url(user, errors, tmp_path):
    project, _ = imaged(tmp_path / "images", 2, 2)
    tiles, matches = write_inputs(project, tmp_path)
    with RenderServer() as server:
        stack, collection = server.add_stack("raw", tiles), server.add_matches("m", matches)
        stored = server.stack("raw").tiles
        stored["far"] = {**stored["r0_c0"], "tileId": "far", "z": 99.0}

        dialog = fill_in(user, stack=collection)
        assert dialog.isVisible()
        assert "this is a match collection, not a stack" in dialog.message.text()
        assert "neither a file nor a URL" in fill_in(user, stack="host/raw").message.text()
        assert "no choice of sections" in fill_in(user, stack=stack, sections="x").message.text()
        assert server.requests == []

        assert not fill_in(user, sections=":50").isVisible()
        assert user.dock.input.summary.text().startswith("raw: 4 tiles")
        assert user.picture().any(2).mean() > 0.2
        assert not user.hub.session.has_edits
        fill_in(user, stack="", collection=collection, sections="")
        assert len(user.project.matches) == len(project.matches)
        assert user.project.solution is not None

        before = user.project
        fill_in(user, stack=server.stack_url("gone"))
        assert "stack with name 'gone' does not exist" in errors[-1]
        assert user.project is before

        fill_in(user, stack=str(tiles))
        assert user.project.provenance.files == (str(tiles), collection)
