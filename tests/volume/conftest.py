import pytest

from tests.volume.volumes import Case


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path)
