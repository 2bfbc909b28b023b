import os

import pytest

from tests.render_server import RenderServer


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("NAPARI_MONTAGE_BACKUP", str(tmp_path / "backup"))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")  # The system may name a proxy too.
    monkeypatch.setattr("napari_montage.formats.base.web.PAUSES", (0, 0))
    with RenderServer() as made:
        yield made
