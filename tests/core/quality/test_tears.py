import numpy as np
import pytest

from napari_montage.core.quality.tears import has_jump

AT = (32 * np.arange(4)[:, None] + 32j * np.arange(30)).ravel()


@pytest.mark.parametrize(
    ("gaps", "after_lens", "raw"),
    [
        (25j * (AT.imag > 500), True, True),
        (8j * (AT.imag > 500), True, False),
        (0.02 * AT, False, False),
        (12 * np.exp(-AT.real / 40) + 0j, True, False),
        (30 * np.isin(np.arange(len(AT)), [40, 41]) + 0j, False, False),
    ],
    ids=["tear", "small tear", "stretch", "scan fault", "false sites"],
)
def test_a_jump_is_told_from_a_bend(gaps, after_lens, raw):
    assert [has_jump(AT, gaps, 32, is_raw=each) for each in (False, True)] == [after_lens, raw]
