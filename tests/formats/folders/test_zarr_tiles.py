"""OME-Zarr images as tiles."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.images.sources.opening import source_of
from tests.formats.microscopes.acquisitions import SECTIONS, shots

MICRONS = 0.008


def write_image(path, pixels, axes, at, version="0.4"):
    """The pyramid rounds down. In 0.5 the place is stated for the image, and not for each level."""
    group = zarr.open_group(path, mode="w", zarr_format=2 if version == "0.4" else 3)
    place = {"type": "translation", "translation": [at.get(axis, 0.0) for axis in axes]}
    levels = []
    for level in range(2):
        group.create_array(f"s{level}", data=pixels, chunks=(*pixels.shape[:-2], 128, 128))
        scale = [MICRONS * 2**level if axis in "yx" else 1.0 for axis in axes]
        steps = [{"type": "scale", "scale": scale}, *[place] * (version == "0.4")]
        levels.append({"path": f"s{level}", "coordinateTransformations": steps})
        pixels = pixels[..., 1::2, 1::2]
    space = {"type": "space", "unit": "micrometer"}
    image = {"axes": [{"name": a, **(space if a in "zyx" else {})} for a in axes]}
    image["datasets"] = levels
    if version == "0.4":
        group.attrs["multiscales"] = [{"version": version, **image}]
    else:
        image["coordinateTransformations"] = [{"type": "scale", "scale": [1] * len(axes)}, place]
        group.attrs["ome"] = {"version": version, "multiscales": [image]}


@pytest.mark.parametrize(
    ("version", "name", "axes", "sections"),
    [
        ("0.4", "tile{k}.ome.zarr", "zyx", [0, 1]),
        ("0.5", "sec{z}_{k}.ome.zarr", "yx", SECTIONS),
        ("0.5", "all.zarr/{k}", "tczyx", [0, 1]),
        ("0.4", "all.zarr/cut{z}/{k}", "yx", SECTIONS),
        ("0.5", "cut{z}/{k}.zarr", "yx", SECTIONS),
    ],
)
def test_two_sections_stitch(tmp_path, version, name, axes, sections):
    made = {}
    for k, shot in enumerate(shot for z in SECTIONS for shot in shots(z)):
        path, at = tmp_path / name.format(k=k, z=shot.z), shot.planned * MICRONS
        for group in path.parents if "all" in name else ():
            if tmp_path in group.parents:
                zarr.open_group(group, mode="a", zarr_format=2 if version == "0.4" else 3)
        pixels = shot.pixels[(None,) * (len(axes) - 2)]
        write_image(path, pixels, axes, {"x": at.real, "y": at.imag, "z": shot.z * 0.05}, version)
        made[str(path)] = shot
    nm.save(nm.load(tmp_path), tmp_path / "p.montage")
    project = nm.load(tmp_path / "p.montage")
    assert project.tiles.z.tolist() == np.repeat(sections, 6).tolist()
    assert project.tiles.imaging.pixel_size_nm == pytest.approx(8) and not project.omissions
    own = [made[image.path] for image in project.tiles.images]
    assert_allclose(project.stage.coefficients[:, 0] @ (1, 1j), [s.planned for s in own], atol=1e-6)
    solved = nm.solve(nm.find_matches(project)).solution.transforms
    found = solved.apply_each(project.tiles.centres) @ (1, 1j)
    errors = (found - [shot.true for shot in own]).reshape(2, 6)
    assert abs(errors - errors.mean(1, keepdims=True)).max() < 0.5


def test_levels_windows_and_channels_are_read(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 999, (3, 2, 257, 301), np.uint16)
    for column in range(2):
        write_image(tmp_path / f"r0_c{column}.ome.zarr", pixels, "czyx", {})
    project = nm.load(tmp_path)
    assert project.stage.coefficients[1, 0, 0] == pytest.approx(0.9 * 301)  # By their names.
    assert (project.tiles.imaging.layers.shape, project.omissions) == ((1, 3, 2), [])
    source = source_of(project.tiles.images[0])
    assert (source.levels, source.read(1).shape) == (2, (129, 151))
    assert_array_equal(source.read(1, 2)[:128, :150], pixels[2, 0, 1::2, 1::2])
    (tmp_path / "r0_c0.ome.zarr/s0/0.0.1.1").write_bytes(b"damaged")
    assert_array_equal(source.read(window=np.s_[5:99, 7:200]), pixels[0, 0, 5:99, 7:200])
    with pytest.raises(nm.MontageError, match=r"r0_c0\.ome\.zarr: .*chunk is damaged"):
        source.read()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("micrometer", "furlong", "unit 'furlong' is unknown"),
        ("0.008", "NaN", "finite scale"),
        ('"s0"', '"s9"', "finest array is missing"),
        ("{", "<", "Zarr's JSON"),
    ],
)
def test_faults_are_named(tmp_path, old, new, cause):
    for k in range(2):
        write_image(tmp_path / f"{k}.zarr", np.ones((8, 8), np.uint8), "yx", {"x": k * 0.05})
    with pytest.raises(nm.MontageError, match="this is one image"):
        nm.load(tmp_path / "1.zarr")
    file = tmp_path / "1.zarr/.zattrs"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(nm.MontageError, match=rf"1\.zarr.*{cause}"):
        nm.load(tmp_path)
