"""Image layers as tiles."""

import dask.array as da
import numpy as np
import pytest
from napari.layers import Points
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates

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


def walls_of(image):
    """Make a second channel, which is bright where the first is dark."""
    return 8 * (255 - image.astype(np.uint16))


def value_at(layer, world):
    """Read the finest level of a layer at some places of napari's world."""
    pixels = np.asarray(layer.data[0] if layer.multiscale else layer.data)
    return map_coordinates(pixels.astype(float), np.array([*map(layer.world_to_data, world)]).T)


def test_points_on_the_mosaic_of_two_channel_layers_lie_on_the_export(user, tiles, tmp_path):
    images, at, truth = tiles
    user.viewer.layers.clear()
    layers = []
    for (name, image), corner in zip(images.items(), at, strict=True):
        place = {"scale": (0.004, 0.004), "translate": 0.004 * corner, "units": "um"}
        cells, walls = 16 * image.astype(np.uint16), da.from_array(walls_of(image))
        layers.append(user.viewer.add_image(cells, name=name, colormap="blue", **place))
        layers.append(user.viewer.add_image(walls, name=f"{name} walls", colormap="red", **place))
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

    live = user.dock.layers.channels
    assert [(each.dtype, each.units[0]) for each in live] == [("uint16", "micrometer")] * 2
    assert live[1].colormap.colors[-1].tolist() == [1, 0, 0, 1]
    user.press(user.viewer.window._qt_viewer.layerButtons.newPointsButton)
    points = user.viewer.layers.selection.active
    user.key("2")  # napari's key for adding points.
    for name in images:
        user.click(user.at(name, 128, 112))
    user.click(user.at("r0_c0", 225, 190))  # Where all four overlap.
    assert isinstance(points, Points) and len(points.data) == 5
    world = [points.data_to_world(each) for each in points.data]
    user.reveal(user.dock.to_napari)
    user.screenshot("layers")

    user.press_and_pick(user.dock.save.project, tmp_path / "layers.montage")
    assert nm.load(tmp_path / "layers.montage").tiles.imaging.layers.channels == 2
    user.export(tmp_path / "m.ome.zarr")
    user.drop(user.dock, tmp_path / "m.ome.zarr")
    user.wait()
    reopened = user.viewer.layers[-2:]
    user.press(user.dock.to_napari.add)
    added = user.viewer.layers[-2:]
    assert all(isinstance(each.data, da.Array) and each.dtype == "uint16" for each in added)
    for own, *others in zip(live, reopened, added, strict=True):
        for other in others:
            assert_allclose(value_at(other, world), value_at(own, world), atol=1)
            assert_array_equal(other.colormap.colors, own.colormap.colors)
    assert_allclose(value_at(live[0], world) + 2 * value_at(live[1], world), 16 * 255, atol=4)

    user.press(user.dock.to_napari.write_back)
    assert "Set the affine of 8 layers" in user.dock.activity.message.text()
    for k, layer in enumerate(layers):
        assert layer.visible and (layer.translate == 0.004 * at[k // 2]).all()
        wanted = 0.004 * user.at(project.tiles.ids[k // 2], 200, 30)[::-1]
        assert_allclose(layer.data_to_world((30, 200)), wanted, atol=1e-9)
        place = [world[k // 2]]
        assert value_at(layer, place) == pytest.approx(value_at(live[k % 2], place), abs=120)

    live[1].save(str(tmp_path / "red.ome.tif"))
    user.viewer.layers.clear()
    user.viewer.window.remove_dock_widget(user.dock)
    user.open_dock()
    user.drop(user.dock, tmp_path / "red.ome.tif")
    user.wait()
    (alone,) = user.viewer.layers
    assert alone.units[0] == "nanometer"
    assert_allclose(value_at(alone, 1000 * np.array(world)), value_at(added[1], world), atol=1)


def test_layers_with_oblong_pixels_and_no_unit_share_their_world_with_the_mosaic(user, tiles):
    images, at, _ = tiles
    scale, far = np.array([0.75, 0.5]), 2e5
    layers = [
        user.viewer.add_image(
            image[None], scale=(3, *scale), translate=(6, *(far + scale * corner))
        )
        for image, corner in zip(images.values(), at, strict=True)
    ]
    use(user, layers)
    inside = [(6, *layers[0].data_to_world((0, 20 + k, 30 + 2 * k))[1:]) for k in range(50)]
    own = layers[0].data[0, 20 + np.arange(50), 30 + 2 * np.arange(50)]
    assert np.corrcoef(value_at(user.dock.layers["Mosaic"], inside), own)[0, 1] > 0.98
    user.press(user.dock.solve.find)
    user.hub.edit("Cut", lambda p: nm.cut(p, layers[3].name, [(0, 180), (9, 180)]))
    user.wait()
    user.press(user.dock.to_napari.write_back)
    assert "cannot hold a cut" in user.dock.activity.message.text()
    z, *place = layers[1].data_to_world((0, 30, 200))
    assert z == 6
    assert_allclose(place, 0.5 * user.hub.frame.maps.forward(1, np.array([200.0, 30]))[::-1])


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
