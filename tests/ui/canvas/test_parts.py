"""The dock follows edits that change the masks, and the number of tiles."""

import napari_montage as nm
from tests.helpers import imaged


def test_a_cut_is_drawn_clicked_and_undone(user, tmp_path, errors):
    user.open(imaged(tmp_path, 2, 2)[0])
    band, below = user.at("r0_c0", 150, 200), user.at("r0_c0", 150, 330)

    def grey():
        place = user.on_screen(band)
        return user.picture()[place.y(), place.x(), 0]

    before = grey()
    user.hub.edit("Cut", lambda p: nm.cut(p, "r0_c0", [(0, 200), (9, 200)], width=80))
    user.wait()
    assert user.hub.is_solved and grey() < 5 < before
    user.click(below)
    assert [user.project.tiles.ids[row] for row in user.hub.view.selection.tiles] == ["r0_c0#2"]
    user.hub.session.undo()
    user.wait()
    assert grey() > 5 and not user.hub.view.selection.tiles and not errors
