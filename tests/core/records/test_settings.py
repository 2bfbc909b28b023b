import subprocess
import sys

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.records.settings import Reading


def test_any_kind_of_number_is_stored_as_the_plain_type_of_its_option():
    settings = nm.Settings(
        model=np.str_("rigid"), lam=np.int64(5), filter=0, min_matches=3.0, stiffness_x=np.int8(2)
    )
    values = [settings.model, settings.lam, settings.filter, settings.min_matches]
    assert list(map(repr, [*values, settings.stiffness_x])) == [
        "'rigid'",
        "5.0",
        "False",
        "3",
        "2.0",
    ]
    assert repr(Reading(crop=np.array([1.0, 2, 3, 4])).crop) == "(1, 2, 3, 4)"


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"model": "bent"}, "model is 'bent'; use translation, rigid"),
        ({"filter": "true"}, "filter is 'true'; use True or False"),
        ({"filter": 2}, "filter is 2; use True or False"),
        ({"min_matches": 2.5}, "min_matches is 2.5; use a whole number from 1"),
        ({"min_matches": "3"}, "min_matches is '3'; use a whole number"),
        ({"stiffness_x": np.nan}, "stiffness_x is nan; use a number from 1e-06"),
        ({"lam": 0}, "lambda is 0; use 'auto', or a number above 0"),
    ],
)
def test_a_wrong_value_is_named_with_what_would_do(option, message):
    with pytest.raises(nm.MontageError, match=message):
        nm.Settings(**option)


def test_the_default_options_load_no_library():
    script = (
        "import sys, napari_montage as nm; nm.Settings(); "
        "sys.exit('msgspec' in sys.modules or 'numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
