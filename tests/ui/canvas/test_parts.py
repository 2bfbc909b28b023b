"""The dock follows edits that change the masks, and the number of tiles."""

import numpy as np

import napari_montage as nm
from tests.helpers import imaged


def test_a_cut_is_drawn_clicked_and_undone(user, tmp_path, errors):
    user.open(imaged(tmp_path, 2, 2)[0])
    band, below = user.at("r0_c0", 150, 200), user.at("r0_c0", 150, 330)

    def grey():
        place = user.on_screen(band)
        return user.picture()[place.y(), place.x(), 0]

    user.hub.fly_to(user.at("r0_c0", 0, 0), user.at("r0_c0", 512, 512))
    user.wait()
    before, view = grey(), user.dock.layers.camera.box()
    user.hub.edit("Cut", lambda p: nm.cut(p, "r0_c0", [(0, 200), (9, 200)], width=80))
    user.wait()
    assert user.hub.is_solved and grey() < 5 < before
    assert np.allclose(user.dock.layers.camera.box(), view)
    rings = user.dock.layers["Outlines"].vertices[-16:, ::-1].reshape(2, 8, 2)
    for ring, name, rows in zip(rings, ("r0_c0#1", "r0_c0#2"), ((0, 160), (240, 512)), strict=True):
        corners = np.array([user.at(name, x, y) for x in (0, 512) for y in rows])
        assert np.linalg.norm(ring[:4] - corners[:, None], axis=2).min(0).max() < 2
        assert (ring[4:].min(0) > ring[:4].min(0)).all()  # The rim lies within.
    user.click(below)
    assert [user.project.tiles.ids[row] for row in user.hub.view.selection.tiles] == ["r0_c0#2"]
    user.hub.session.undo()
    user.wait()
    assert grey() > 5 and not user.hub.view.selection.tiles and not errors
