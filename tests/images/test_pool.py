import threading

import cv2
import pytest

import napari_montage as nm
from napari_montage.core.errors import silent
from napari_montage.images.pool import in_threads, on_one_thread
from tests.helpers import imaged


@pytest.fixture(autouse=True)
def three_threads():
    usual = cv2.getNumThreads()
    cv2.setNumThreads(3)
    yield
    cv2.setNumThreads(usual)


def counts():
    return in_threads(lambda _: cv2.getNumThreads(), range(20), silent, "")


def test_the_last_of_two_overlapping_pools_restores_the_thread_count():
    first, second = counts(), counts()
    next(first), next(second)
    first.close()
    assert set(second) == {1}
    assert cv2.getNumThreads() == 3


def test_nested_pools_restore_the_thread_count():
    assert list(in_threads(lambda _: set(counts()), range(6), silent, "")) == [{1}] * 6
    assert cv2.getNumThreads() == 3


def test_an_error_restores_the_thread_count_and_ends_the_workers():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda k: 1 / k, [2, 1, 0, 3], silent, ""))
    assert cv2.getNumThreads() == 3
    assert set(threading.enumerate()) <= before


def test_matching_and_rendering_restore_the_thread_count(tmp_path):
    project = nm.find_matches(imaged(tmp_path, 2, 2)[0])
    assert cv2.getNumThreads() == 3
    nm.render(project, tmp_path / "out.ome.tif", flat_field=True, match_brightness=True)
    assert cv2.getNumThreads() == 3


def test_with_one_thread_the_caller_works_and_progress_is_still_reported():
    reported = []
    with on_one_thread():
        workers = in_threads(
            lambda _: threading.current_thread(), range(2), lambda *at: reported.append(at), "Step"
        )
        assert list(workers) == [threading.current_thread()] * 2
    assert reported == [("Step", 0), ("Step", 0.5)]
