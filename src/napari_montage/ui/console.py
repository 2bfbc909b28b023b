"""Pass projects between Python and the dock. napari and Qt are imported only by a call."""

from __future__ import annotations

from typing import Any

from napari_montage.core.errors import MontageError
from napari_montage.core.records.project import Project


def current(viewer: Any = None) -> Project:
    """Give the project that is open in a viewer's dock, as it stands.

    Parameters
    ----------
    viewer
        A napari viewer; by default the current one. In napari's console it is ``viewer``.

    Returns
    -------
    Project
        Later edits in the dock do not change it. While an edit is being solved, its
        ``solution`` is None.

    Raises
    ------
    MontageError
        If the viewer has no dock, or the dock has no tiles.

    Examples
    --------
    In napari's console, with tiles open in the dock:

    >>> import napari_montage as nm
    >>> project = nm.current(viewer)
    >>> nm.show(nm.freeze(project, project.tiles.ids[:2]), viewer) is viewer
    True
    >>> int(nm.current(viewer).controls.frozen.sum())
    2
    """
    import napari

    viewer = napari.current_viewer() if viewer is None else _checked(viewer)
    if viewer is None:
        raise MontageError("No napari window is open. nm.show(project) opens one.")
    from .dock import MontageDock

    for widget in viewer.window.dock_widgets.values():
        if isinstance(widget, MontageDock):
            return widget.hub.project
    raise MontageError("This viewer has no dock. Open Plugins > Montage, or call nm.show(project).")


def show(project: Project, viewer: Any = None) -> Any:
    """Put a project into a viewer's dock. If one is open, this is a step that Undo takes back.

    Parameters
    ----------
    project
        Solved or not. The dock solves it as it does after any edit.
    viewer
        A napari viewer; by default the current one, or else a new one. The dock is opened if need
        be.

    Returns
    -------
    napari.Viewer
        A script then calls ``napari.run()``; a console or a notebook need not.

    Examples
    --------
    In napari's console:

    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> viewer = nm.show(project, viewer)
    >>> len(nm.current(viewer).tiles)
    20
    """
    if not isinstance(project, Project):
        raise MontageError(f"show takes a Project, not a {type(project).__name__}. Use load first.")
    import napari

    from .launch import open_viewer
    from .plugin import dock_of

    viewer = napari.current_viewer() if viewer is None else _checked(viewer)
    viewer, dock = open_viewer() if viewer is None else (viewer, dock_of(viewer))
    hub = dock.hub
    if not hub.session.is_open:
        hub.session.open(project)
    else:
        has_other_tiles = project.tiles.ids != hub.project.tiles.ids
        hub.session.commit("Show from Python", project, whole=True)
        if has_other_tiles:
            hub.refitted.emit()
    return viewer


def _checked(viewer: Any) -> Any:
    if not hasattr(viewer, "window"):
        raise MontageError(f"viewer must be a napari.Viewer, not a {type(viewer).__name__}.")
    return viewer
