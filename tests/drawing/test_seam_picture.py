import numpy as np
import pytest

from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.drawing.preview import seam_picture
from napari_montage.drawing.scene import Scene
from napari_montage.images.plane import Plane
from napari_montage.simulate.tissue import tissue
from tests.helpers import section


@pytest.mark.parametrize(("error", "least", "most"), [(0, 0, 6), (4, 20, 255)])
def test_misalignment_shows_in_colour_and_vignetting_does_not(error, least, most):
    picture = tissue((512, 812), np.random.default_rng(0)).astype(np.float32)
    shade = np.linspace(1, 0.5, 512, dtype=np.float32)[:, None]
    images = picture[:, :512] * shade, picture[:, 300:] * shade[::-1]
    planes = [Plane(pixels=image, valid=None, step=(1, 1)) for image in images]
    places = np.array([[[0, 0], [1, 0], [0, 1]], [[300 + error, 0], [1, 0], [0, 1]]], float)
    scene = Scene(tiles=section(1, 2)[0].tiles, transforms=Transforms(places), rows=np.arange(2))
    seam = seam_picture(scene, (0, 1), lambda row, level: planes[row])
    inner = np.s_[80:-80, 20:-20]
    assert least <= abs(seam.first[inner] - seam.second[inner].astype(int)).mean() <= most
