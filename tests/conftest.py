import os
from pathlib import Path

import pytest

from napari_montage.core.linalg.backends import choose_backend

os.environ["NAPARI_CONFIG"] = ""  # Keeps napari from reading or writing its settings.
SHARED = Path(__file__).resolve().parents[2] / "shared"


def _need(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing")


@pytest.fixture(scope="session")
def shared():
    _need(SHARED.is_dir(), "../shared")
    return SHARED


@pytest.fixture(scope="session")
def cholmod():
    _need(choose_backend().name == "cholmod", "scikit-sparse")


@pytest.fixture(params=["cholmod", "scipy"])
def backend(request):
    if request.param == "cholmod":
        request.getfixturevalue("cholmod")
    return request.param


@pytest.fixture(autouse=True)
def private_folders(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("user")
    monkeypatch.setenv("NAPARI_MONTAGE_CACHE", str(folder / "cache"))
    monkeypatch.setenv("NAPARI_MONTAGE_AUTOSAVE", str(folder / "autosave"))
