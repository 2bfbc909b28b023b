from pathlib import Path

import pytest

from napari_montage.cli import commands
from napari_montage.cli.main import main


@pytest.mark.parametrize(
    ("flags", "folder"), [([], "section"), (["--problems"], "problems"), (["--raw"], "raw")]
)
def test_the_demo_opens_the_sample_that_is_asked_for(monkeypatch, flags, folder):
    opened = []
    monkeypatch.setattr(commands, "_launch", lambda project, *_: opened.append(project))
    assert main(["demo", *flags]) == 0
    assert Path(opened[0].provenance.files[0]).parent.name == folder
