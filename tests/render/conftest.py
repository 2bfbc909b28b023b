import pytest

from tests.render_server import RenderServer


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr("napari_montage.formats.web.PAUSES", (0, 0))
    with RenderServer() as made:
        yield made
