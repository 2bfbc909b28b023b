"""The list of problems shows the part of long ids that tells the tiles apart."""

import pytest

from napari_montage.ui.widgets.problem_table import _telling_part


@pytest.mark.parametrize(
    ("ids", "shown"),
    [
        (("Sc1Tile_001-001-000_0-000", "Sc1Tile_001-002-000_0-000"), ["001", "002"]),
        (
            ("151215054132006009.2.0", "151215054132008008.2.0"),
            ["151215054132006009", "151215054132008008"],
        ),
        (("r0_c0", "r0_c1"), ["r0_c0", "r0_c1"]),
    ],
)
def test_only_whole_words_that_all_long_ids_share_are_left_out(ids, shown):
    assert [name[_telling_part(ids)] for name in ids] == shown
