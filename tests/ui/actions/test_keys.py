"""Where the shortcuts act, and that they are free."""

from tests.helpers import (
    ROOT,
    section,
)


def test_keys_act_only_in_the_dock_or_on_its_layers(user):
    user.open(section()[0])
    user.click(user.at("r1_c1"))
    user.key("Shift+F")
    user.key("W")
    points = user.viewer.add_points()
    for key in ("Ctrl+Z", "Shift+X", "Ctrl+Shift+Left", "."):
        user.key(key)
    user.drag(user.at("r1_c1"), user.at("r1_c1") + 40)
    assert user.hub.session.undo_label == "Freeze 1 tile"
    for key, label in (("Ctrl+Z", None), ("Ctrl+Shift+Z", "Freeze 1 tile"), (",", "Turn 1 tile")):
        user.key(key, user.dock.solve.solve.parent())
        assert user.hub.session.undo_label == label
    user.viewer.layers.selection.active = user.dock.layers["Outlines"]
    user.key("Ctrl+Z")
    assert user.hub.session.undo_label == "Freeze 1 tile"
    assert not (points.keymap or user.dock.layers["Mosaic"].keymap)


def test_shortcuts_clash_with_none_of_naparis_and_are_in_the_docs(user):
    from napari.layers import Labels, Points, Shapes
    from napari.utils.action_manager import action_manager
    from napari.utils.key_bindings import coerce_keybinding
    from napari.utils.shortcuts import default_shortcuts
    from qtpy.QtWidgets import QMenu

    # A key of ours may be one that napari binds only while a layer of another kind is active.
    elsewhere = {
        action
        for action, found in action_manager._actions.items()
        if found.keymapprovider in (Points, Shapes, Labels)
    }
    taken = {
        str(key)
        for action, keys in default_shortcuts.items()
        for key in keys
        if action not in elsewhere
    }
    taken |= {str(key) for key in user.viewer.class_keymap}
    taken |= {
        a.shortcut().toString()
        for menu in user.dock.window().findChildren(QMenu)
        for a in menu.actions()
    }
    commands = user.dock.commands.by_name.values()
    ours = [str(coerce_keybinding(command.key)) for command in commands]
    assert len(set(ours)) == len(ours)
    assert not taken & set(ours)
    guide = (ROOT / "docs/viewer.md").read_text(encoding="utf-8")
    assert [command.shortcut for command in commands if f"`{command.shortcut}`" not in guide] == []
