"""Bytes become text, also where the text is nothing like prose."""

import pytest

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.text import read_utf8

TEXTS = ["ÀÉÎ0.TIF 0 -2\n", "°0.tif;3.25;0\r\n°1.tif;1\xa0180,5;0\r\n", "{}", "0,0\n" * 2000 + "é"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", TEXTS, ids=range(len(TEXTS)))
def test_names_and_numbers_keep_their_letters(tmp_path, text, encoding):
    (tmp_path / "t").write_bytes(text.encode(encoding))
    assert read_utf8(tmp_path / "t").decode() == text


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["file,x,y\nµ.tif,0,0\n", '[{"tileId": "a"}]', "0\t1\t1.0\t0.0\n"])
def test_utf_16_needs_no_mark(tmp_path, text, encoding):
    (tmp_path / "t").write_bytes(text.encode(encoding))
    assert read_utf8(tmp_path / "t").decode() == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_beginning_may_end_inside_a_letter(tmp_path, encoding):
    text = "a,切片😀.tif\n" * 20
    (tmp_path / "t").write_bytes(text.encode(encoding))
    for most in range(40, 120, 4):
        head = read_utf8(tmp_path / "t", most).decode()
        assert text.startswith(head) and "切片" in head


def test_another_encoding_is_refused_with_a_remedy(tmp_path):
    (tmp_path / "t").write_bytes("切片、1.tif,0,0\n".encode("shift_jis"))
    with pytest.raises(MontageError, match="not text in UTF-8.*Save it as UTF-8"):
        read_utf8(tmp_path / "t")
