"""One name for a camera, in all formats: ``microscope/camera``, or the camera alone.

Cameras are often numbered anew on each microscope, so the number alone would mix up their lenses.
"""


def camera_name(scope: object, camera: object) -> str:
    """Join what a file says of the microscope and of the camera. Either may be absent."""
    if scope is None and camera is None:
        return ""
    parts = (str(part).strip() for part in (scope, camera) if isinstance(part, str | int))
    return "/".join(part for part in parts if part not in ("", "null"))


def scope_and_camera(name: str) -> tuple[str, str]:
    """Undo `camera_name`. A single part is the camera."""
    scope, _, camera = name.rpartition("/")
    return scope, camera
