from pathlib import Path

import pytest

from napari_montage.cli import commands
from napari_montage.cli.main import main
from napari_montage.workflow.inputs.samples import sample_files


@pytest.mark.parametrize(
    ("flags", "folder"), [([], "section"), (["--problems"], "problems"), (["--raw"], "raw")]
)
def test_the_demo_opens_the_sample_that_is_asked_for(monkeypatch, flags, folder):
    opened = []
    monkeypatch.setattr(commands, "_launch", lambda project, *_: opened.append(project))
    assert main(["demo", *flags]) == 0
    assert Path(opened[0].provenance.files[0]).parent.name == folder


@pytest.mark.parametrize("command", [["demo"], ["open", str(sample_files("section")[0])]])
@pytest.mark.parametrize(("flags", "wanted"), [([], "auto"), (["--correct", "none"], "none")])
def test_the_dock_corrects_unless_it_is_told_not_to(monkeypatch, command, flags, wanted):
    opened = []
    monkeypatch.setattr(commands, "_launch", lambda project, *_: opened.append(project))
    assert main([*command, *flags]) == 0
    assert opened[0].settings.correct == wanted
