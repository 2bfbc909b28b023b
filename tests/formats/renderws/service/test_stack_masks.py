import napari_montage as nm
from tests.helpers import imaged, write_inputs


def test_a_stack_names_masks_beside_the_tile_file_and_gives_the_parts_back(server, tmp_path):
    project = nm.load(*write_inputs(imaged(tmp_path, 2, 2)[0], tmp_path))
    solved = nm.solve(nm.cut(project, "r0_c0", [(0, 200), (9, 200)]))
    (note,) = nm.save(solved, server.stack_url("out"))
    assert str(tmp_path / "out.masks") in note
    level = server.stack("out").tiles["r0_c0#2"]["mipmapLevels"]["0"]
    assert level["maskUrl"].startswith((tmp_path / "out.masks").as_uri())
    back = nm.load(server.stack_url("out")).tiles
    assert back.only(back.rows(solved.tiles.ids)).images == solved.tiles.images
