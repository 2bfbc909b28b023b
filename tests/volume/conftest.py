import pytest

from napari_montage.volume.runner.engine import Engine
from tests.volume.volumes import Case


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path)


@pytest.fixture
def without_cluster(monkeypatch):
    """Let the command and the function run their tasks in this process."""
    start = Engine.__init__
    monkeypatch.setattr(Engine, "__init__", lambda self, store, *_, **__: start(self, store))
