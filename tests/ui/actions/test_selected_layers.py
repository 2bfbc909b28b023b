"""Image layers as tiles."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.simulate.raw_maps import RawRecipe
from napari_montage.simulate.raw_score import score
from napari_montage.simulate.raw_tiles import make_raw_section
from napari_montage.simulate.section import Grid


@pytest.fixture(scope="module")
def tiles():
    """Four images by name, their stage positions as (y, x), and the truth."""
    recipe = RawRecipe(grid=Grid(rows=2, columns=2, size=(256, 224), overlap=0.3))
    project, truth = make_raw_section(recipe)
    images = [image.array.values for image in project.tiles.images]
    at = project.stage.coefficients[:, 0, ::-1]
    return dict(zip(project.tiles.ids, images, strict=True)), at, truth


def use(user, layers):
    user.viewer.layers.selection = set(layers)
    user.press(user.dock.load.layers)


def test_two_channel_layers_are_stitched_and_come_back_from_the_export(user, tiles, tmp_path):
    images, at, truth = tiles
    layers = []
    for (name, image), corner in zip(images.items(), at, strict=True):
        place = {"scale": (0.004, 0.004), "translate": 0.004 * corner, "units": "um"}
        layers.append(user.viewer.add_image(image, name=name, colormap="green", **place))
        layers.append(user.viewer.add_image(da.from_array(image // 2), colormap="red", **place))
    use(user, layers)
    project = user.project
    assert (project.tiles.ids, project.tiles.imaging.layers.channels) == (tuple(images), 2)
    assert project.tiles.imaging.pixel_size_nm == pytest.approx(4)
    assert_allclose(project.stage.coefficients[:, 0, ::-1], at, atol=1e-6)
    assert not any(layer.visible for layer in layers)

    box = user.dock.input.reading.widgets["channel"].native
    user.type_into(box, "mean")
    assert user.project.tiles.imaging.channel == "mean"
    user.key("Ctrl+Z")
    assert (user.hub.session.undo_label, box.text()) == (None, "auto")

    user.press(user.dock.solve.find)
    assert score(user.project, truth).seam_median_px < 0.2
    user.press_and_pick(user.dock.save.project, tmp_path / "layers.montage")
    assert nm.load(tmp_path / "layers.montage").tiles.imaging.layers.channels == 2
    user.export(tmp_path / "m.ome.zarr")
    user.drop(user.dock, tmp_path / "m.ome.zarr")
    user.wait()
    green, red = user.viewer.layers[-2:]
    assert red.colormap.colors[-1].tolist() == [1, 0, 0, 1]
    whole, half = (
        np.asarray(each.data[0] if each.multiscale else each.data) for each in (green, red)
    )
    assert abs(whole / 2 - half).mean() < 1


def test_layers_on_one_spot_find_their_layout(user, tiles):
    images, _, truth = tiles
    names = ["r1_c1", "r0_c0", "r1_c0", "r0_c1"]
    use(user, [user.viewer.add_image(images[name], name=name) for name in names])
    assert user.project.provenance.layout == "unknown"
    assert user.project.tiles.images[0].array.values is images["r1_c1"]
    user.press(user.dock.solve.find)
    assert score(user.project, truth).seam_median_px < 0.2


def test_a_turned_layer_lies_where_napari_shows_it(user, tiles):
    first, second, *_ = tiles[0].values()
    affine = np.array([[0.0, 1, 30], [-1, 0, 400], [0, 0, 1]])
    pyramid = [second, second[::2, ::2]]
    layers = [user.viewer.add_image(first), user.viewer.add_image(pyramid, affine=affine)]
    use(user, layers)
    wanted = layers[1].data_to_world((20, 100))[::-1]
    assert_allclose(user.project.stage.apply(1, np.array([[100.0, 20]]))[0], wanted)


def test_a_selection_that_makes_no_tiles_is_refused(user, tiles, errors):
    image = tiles[0]["r0_c0"]
    use(user, [user.dock.layers["Mosaic"], user.dock.layers["Marks"]])
    assert "Select at least two image layers" in errors[-1]
    layers = [user.viewer.add_image(image, translate=(0, x)) for x in (0, 0, 200)]
    use(user, layers)
    assert "this place has 1 layer, and others have 2" in errors[-1]
    assert all(layer.visible for layer in layers)
    assert not user.hub.session.is_open
