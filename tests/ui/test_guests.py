"""The plot, the inspector and the table as widgets of their own."""

import pytest

from napari_montage.ui.guests import INSPECTOR, PLOT, TABLE


def holders(user):
    return sorted(name.split(" (")[0] for name in user.viewer.window.dock_widgets)


@pytest.mark.parametrize(
    ("command", "name"), [("plot", PLOT), ("inspector", INSPECTOR), ("table", TABLE)]
)
def test_a_panel_leaves_by_the_menu_and_comes_back_when_it_is_closed(user, command, name):
    user.sample("section")
    slot = user.dock.slots[name]
    user.menu(f"napari-montage.{command}")
    assert holders(user) == sorted(["Montage", name])
    assert slot.panel.isVisible()
    assert not user.dock.isAncestorOf(slot.panel)
    user.viewer.window.remove_dock_widget(slot.panel.parent())
    user.wait()
    assert slot.isAncestorOf(slot.panel)
    assert slot.back.isHidden()


def test_panels_work_where_they_are_docked_and_go_with_the_dock(user):
    user.sample("section")
    dock = user.dock
    for entry in dock.more.menu().actions()[:2]:
        entry.trigger()
    user.wait()
    user.key("PgUp", dock.lam.slider)
    assert user.hub.session.undo_label.startswith("λ")
    user.key("Ctrl+Z", dock.lam.plot)
    assert user.hub.session.undo_label is None
    user.click(user.at("r0_c0", 500, 215))
    assert (dock.steps.current, dock.seam.picture is not None) == ("Stitch", True)

    user.press(dock.slots[PLOT].back)
    assert holders(user) == ["Montage", INSPECTOR]
    assert dock.lam.isVisible()
    user.viewer.window.remove_dock_widget(dock)
    assert holders(user) == []
