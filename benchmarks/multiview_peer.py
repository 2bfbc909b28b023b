"""Stitch or fuse a layout with multiview-stitcher. It runs in the peer's own environment.

multiview_peer.py stitch LAYOUT IMAGES OUT.txt
multiview_peer.py fuse LAYOUT IMAGES OUT.zarr
"""

import sys
import warnings
from pathlib import Path

import cv2
import numpy as np
from multiview_stitcher import fusion, msi_utils, param_utils, registration
from multiview_stitcher import spatial_image_utils as images


def data_box(image: np.ndarray) -> tuple[slice, slice]:
    """Find the box inside the black padding, which the peer cannot mask."""
    dark = np.pad(image < 8, 1, constant_values=True).astype(np.uint8)
    cv2.floodFill(dark, None, (0, 0), 2)
    data = dark[1:-1, 1:-1] != 2
    box = []
    for lines in (data.T, data):
        lines = lines[lines.mean(1) > 0.5]
        before, after = (int(np.quantile(v.argmax(1), 0.95)) + 4 for v in (lines, lines[:, ::-1]))
        box.append(slice(before, lines.shape[1] - after))
    return box[0], box[1]


def main(job: str, layout: str, folder: str, out: str) -> None:
    """Run one job."""
    lines = [line.split("\t") for line in Path(layout).read_text().splitlines()]
    views = []
    for fields in lines:
        image = cv2.imread(str(Path(folder) / Path(fields[11]).name), cv2.IMREAD_GRAYSCALE)
        box, (a, b, x, c, d, y) = data_box(image), map(float, fields[2:8])
        affine = param_utils.affine_to_xaffine(np.array([[d, c, y], [b, a, x], [0, 0, 1]]))
        corner = {"y": box[0].start, "x": box[1].start}
        views.append(
            images.get_sim_from_array(
                image[box],
                dims=["y", "x"],
                translation=corner,
                affine=affine,
                transform_key="given",
            )
        )
    if job == "fuse":
        fusion.fuse(views, transform_key="given", output_chunksize=2048, output_zarr_url=out)
        return
    pyramids = [msi_utils.get_msim_from_sim(view, scale_factors=[]) for view in views]
    registration.register(
        pyramids, transform_key="given", new_transform_key="solved", reg_channel_index=0
    )
    for fields, pyramid in zip(lines, pyramids, strict=True):
        (d, c, y), (b, a, x), _ = np.squeeze(
            msi_utils.get_transform_from_msim(pyramid, "solved").values
        )
        fields[2:8] = map(str, (a, b, x, c, d, y))
    Path(out).write_text("".join("\t".join(fields) + "\n" for fields in lines))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
