"""Write two sections of simulated tissue as each program does, and keep where the tiles lie."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import mrcfile
import numpy as np
import tifffile
from PIL import Image

from napari_montage.simulate.tissue import tissue

WIDTH, HEIGHT, STEP_X, STEP_Y = 320, 256, 256, 192
PIXEL_NM = 8.0
SECTIONS = (4, 5)
CELLS = [(row, column) for row in range(2) for column in range(3)]
MARGIN = 16
DATA_BAR = 20


@dataclass(frozen=True, kw_only=True)
class Shot:
    """A tile: ``planned`` is where the stage was sent, and ``true`` where it went, as x + iy."""

    z: int
    row: int
    column: int
    planned: complex
    true: complex

    @property
    def pixels(self):
        x, y = int(self.true.real) + MARGIN, int(self.true.imag) + MARGIN
        return _tissue()[y : y + HEIGHT, x : x + WIDTH]


@dataclass(kw_only=True)
class Acquisition:
    """The position files that hold the two sections, and the shot of each file name and frame."""

    files: list[Path] = field(default_factory=list)
    shots: dict[tuple[Path, int], Shot] = field(default_factory=dict)

    def save(self, path, shot, pixels=None):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(shot.pixels if pixels is None else pixels).save(path)
        self.shots[path, 0] = shot

    def list_in(self, path, text):
        write(path, text)
        self.files.append(path)


@cache
def _tissue():
    return tissue((520, 900), np.random.default_rng(0)).clip(1, 255).astype(np.uint8)


def shots(z):
    rng = np.random.default_rng(z)
    for row, column in CELLS:
        planned = complex(column * STEP_X, row * STEP_Y)
        true = planned + complex(*rng.integers(-7, 8, 2))
        yield Shot(z=z, row=row, column=column, planned=planned, true=true)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def turned(point, degrees):
    return point * np.exp(1j * np.radians(degrees))


def sbemimage(base, degrees=0.0, region=lambda shot: "g0000", grids=None):
    """A run for each section. ``grids`` gives each grid's pixel size and number of columns."""
    made, grids = Acquisition(), grids or {"g0000": (PIXEL_NM, 3)}
    for run, z in enumerate(SECTIONS):
        angle = degrees + 40 * run * region(next(shots(z))).startswith("a")
        session = {
            "grids": [f"{k:04}" for k in range(len(grids))],
            "rotation_angles": [angle] * len(grids),
            "pixel_sizes": [size for size, _ in grids.values()],
            "email_addresses: ": ["operator@example.org", ""],
        }
        rows, log = [], [f"SESSION: {session}"]
        for shot in shots(z):
            grid, tile = region(shot), shot.row * 3 + shot.column
            size, columns = grids.get(grid, (PIXEL_NM, 3))
            counter = 0 if grid.startswith("a") else z
            name = f"stack_{grid}_t{tile:04}_s{counter:05}.ome.tif"
            file = f"tiles/{grid.replace('_', '/')}/t{tile:04}/{name}"
            made.save(base / file, shot)
            half_grid = complex(WIDTH + (columns - 1) * STEP_X, HEIGHT + STEP_Y) / 2
            at = (turned(shot.planned, angle) - half_grid) * size - (398_553 + 147_855j)
            backslashed = file.replace("/", "\\")
            rows.append(f"{backslashed};{int(at.real)};{int(at.imag)};{25 * z};{counter}\n")
            log.append(f"TILE: { ({'tileid': f'0000.{tile:04}.{z:05}', 'filename': file}) }")
        logs, stamp = base / "meta/logs", f"2024-01-0{run + 1}_120000"
        made.list_in(logs / f"imagelist_{stamp}.txt", "".join(rows))
        write(logs / f"metadata_{stamp}.txt", "\n".join(log))
        overview = f"overviews\\ov000\\stack_ov000_s{z:05}.tif;0;0;{25 * z};{z}\n"
        write(logs / f"imagelist_ov_{stamp}.txt", overview)
    made.files = made.files[-1:]
    return made


def maps_set(name, pixel_nm=PIXEL_NM):
    tile_m, total_m = (px * pixel_nm * 1e-9 for px in (WIDTH, WIDTH + 2 * STEP_X))
    return f"""
    <a:anyType i:type="TileLayer">
      <displayName>LayersData\\Layer\\{name}</displayName>
      <metaDataLocation>MetaData\\{name}</metaDataLocation>
      <columns>3</columns><rows>2</rows>
      <overlapHorizontal><percent>20</percent></overlapHorizontal>
      <overlapVertical><percent>25</percent></overlapVertical>
      <pixelSize Unit="m" Value="{pixel_nm * 1e-9}"/><rotation Unit="deg" Value="31"/>
      <scanResolution><height>{HEIGHT}</height><width>{WIDTH}</width></scanResolution>
      <tileHfw Unit="m" Value="{tile_m}"/><totalHfw Unit="m" Value="{total_m}"/>
    </a:anyType>"""


def maps_project(*sets):
    return f"""<?xml version="1.0" encoding="utf-8"?>
<Project xmlns="http://schemas.datacontract.org/2004/07/Fei.Applications.Perseus.Project"
  xmlns:a="http://schemas.microsoft.com/2003/10/Serialization/Arrays"
  xmlns:i="http://www.w3.org/2001/XMLSchema-instance">
  <LayerGroups><LayerGroup><displayName>Layer</displayName><Layers>{"".join(sets)}
  </Layers></LayerGroup></LayerGroups>
</Project>
"""


def maps(base, *, stitching=False, bar=False):
    """One set of array tomography, whose folder differs in case from the project's name for it."""
    made, entries = Acquisition(), []
    for count, shot in enumerate(shot for z in SECTIONS for shot in shots(z)):
        name = f"Tile_{shot.row + 1:03}-{shot.column + 1:03}-{count:06}_0-000.s{shot.z:04}_e00.tif"
        pixels = np.pad(shot.pixels, ((0, DATA_BAR * bar), (0, 0)), constant_values=255)
        made.save(base / "LayersData/Layer/tile set" / name, shot, pixels)
        entries.append(f"""
  <KeyValue><Value><ImageFileName>{name}</ImageFileName><PositioningDetails>
    <CalculatedPosition><d:x>0</d:x><d:y>0</d:y></CalculatedPosition>
    <UnalignedPosition><d:x>{shot.planned.real}</d:x><d:y>{shot.planned.imag}</d:y>
    </UnalignedPosition></PositioningDetails></Value></KeyValue>""")
    write(base / "MapsProject.xml", maps_project(maps_set("Tile Set")))
    if not stitching:
        made.files = [base / "MapsProject.xml"]
        return made
    made.list_in(
        base / "MetaData/Tile Set/StitchingData.xml",
        f"""<StitchingData xmlns:d="http://schemas.datacontract.org/2004/07/System.Drawing">
<tileSet><TileImageFolder>D:\\Project\\LayersData\\Layer\\Tile Set</TileImageFolder>
<_tileCollection><_innerCollection>{"".join(entries)}
</_innerCollection></_tileCollection></tileSet></StitchingData>""",
    )
    return made


def atlas(base, degrees=0.0, x_sign=1, rows=2):
    made = Acquisition()
    for z in SECTIONS:
        folder, tiles = base / f"S_{z:03}", []
        for shot in (shot for shot in shots(z) if shot.row < rows):
            name = f"Tile_r{shot.row + 1}-c{shot.column + 1}_S_{z:03}_{1700 + z}.tif"
            made.save(folder / name, shot)
            at = complex(x_sign * shot.planned.real, -shot.planned.imag) * PIXEL_NM / 1000
            at = turned(at, degrees) + 2500.5 * z - 9000j
            tiles.append(f"""
    <Tile row="{shot.row + 1}" col="{shot.column + 1}">
      <TargetStageX>{at.real}</TargetStageX><TargetStageY>{at.imag}</TargetStageY>
      <StageX>{at.real + 0.01}</StageX><StageY>{at.imag}</StageY>
      <Filename>E:\\Präparat\\S_{z:03}\\{name}</Filename>
    </Tile>""")
        made.list_in(
            folder / f"MosaicInfo_S_{z:03}.ve-mif",
            f"""<?xml version="1.0" encoding="iso-8859-1"?>
<MosaicInfo>
  <TileInfo>
    <AutoFocus><PixelSize unit="nm">2</PixelSize><FOV>1</FOV></AutoFocus>
    <TileWidth>{WIDTH}</TileWidth><TileHeight>{HEIGHT}</TileHeight>
    <FOV>{WIDTH * PIXEL_NM / 1000}</FOV><NumTilesX>3</NumTilesX><NumTilesY>{rows}</NumTilesY>
    <TileOverlapXum>0.512</TileOverlapXum><TileOverlapYum>0.512</TileOverlapYum>
  </TileInfo>
  <PixelSize unit="nm">{PIXEL_NM}</PixelSize>
  <Tiles>{"".join(tiles)}
  </Tiles>
</MosaicInfo>
""",
        )
    return made


def multisem(base):
    """Two fields of three beams. The sections were not imaged in their order."""
    made = Acquisition()
    for turn, z in enumerate(reversed(SECTIONS), 1):
        folder, rows = base / f"{turn:03}_S{z}R1", []
        for shot in shots(z):
            mfov = f"{shot.row + 1:06}"
            name = f"{turn:03}_{mfov}_{shot.column + 1:03}_2024-01-01T1200{z}0123.bmp"
            made.save(folder / mfov / name, shot)
            at = shot.planned - 2_533_512.25 * z + 871_002.5j
            rows.append(f"{mfov}\\{name}\t{at.real}\t{at.imag}\t0\n")
        made.list_in(folder / "full_image_coordinates.txt", "".join(rows))
        small = "".join(rows).replace("\\", "\\thumbnail_").replace(".bmp", ".jpg")
        write(folder / "full_thumbnail_coordinates.txt", small)
        for k in (0, 1):
            own = "".join(row.partition("\\")[2] for row in rows[3 * k : 3 * k + 3])
            write(folder / f"{k + 1:06}" / "image_coordinates.txt", own)
    return made


def fastem(base, *, positions=True):
    made = Acquisition()
    for z in SECTIONS:
        folder, rows = base / f"S{z:03}", ["positions of the fields\n"]
        for shot in shots(z):
            name = f"{shot.row:03}_{shot.column:03}_0.tiff"
            made.save(folder / name, shot)
            tifffile.imwrite(folder / name, shot.pixels[::2, ::2], append="force")
            rows.append(f"{name} at {shot.planned.real:.0f}, {shot.planned.imag:.0f}\n")
        metadata = f"mega_field_id: S{z:03}\npixel_size: {PIXEL_NM}\ndwell_time: 20\n"
        write(folder / "mega_field_meta_data.yaml", metadata)
        if positions:
            made.list_in(folder / "positions.txt", "".join(rows))
        else:
            made.files.append(folder / "mega_field_meta_data.yaml")
    return made


def mist(base):
    made = Acquisition()
    for z in SECTIONS:
        rows = []
        for shot in shots(z):
            name = f"img_t{z}_r{shot.row}_c{shot.column}.tif"
            made.save(base / name, shot)
            rows.append(
                f"file: {name}; corr: 0.93; position: ({shot.planned.real:.0f}, "
                f"{shot.planned.imag:.0f}); grid: ({shot.column}, {shot.row});\n"
            )
        made.list_in(base / f"img-global-positions-{z}.txt", "".join(rows))
    return made


def imod(base, *, in_header=False):
    made, every = Acquisition(), [shot for z in SECTIONS for shot in shots(z)]
    pieces = np.array([(s.planned.real, s.planned.imag, s.z) for s in every], "<i2")
    base.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(base / "cell.st", np.array([s.pixels for s in every], np.uint16)) as stack:
        stack.voxel_size = 10 * PIXEL_NM
        if in_header:
            stack.set_extended_header(pieces)
    made.shots = {(base / "cell.st", frame): shot for frame, shot in enumerate(every)}
    if in_header:
        with (base / "cell.st").open("r+b") as file:
            file.seek(128)
            file.write(np.array([6, 2], "<i2").tobytes())  # Six bytes a frame, of pieces.
        made.files = [base / "cell.st"]
    else:
        made.list_in(base / "cell.pl", "".join(f"{x:9} {y:9} {z:7}\n" for x, y, z in pieces))
    return made


WRITERS = {
    "sbemimage": sbemimage,
    "sbemimage turned": lambda base: sbemimage(base, degrees=33.0),
    "sbemimage array": lambda base: sbemimage(base, 10.0, lambda shot: f"a{shot.z:04}_r0000"),
    "maps": maps,
    "maps stitching data": lambda base: maps(base, stitching=True, bar=True),
    "atlas": atlas,
    "atlas turned and mirrored": lambda base: atlas(base, degrees=-57.0, x_sign=-1),
    "multisem": multisem,
    "fastem": fastem,
    "fastem by names": lambda base: fastem(base, positions=False),
    "mist": mist,
    "imod": imod,
    "imod header": lambda base: imod(base, in_header=True),
}


def shots_of(project, made):
    return [made.shots[Path(image.path), image.page] for image in project.tiles.images]


def worst_error(project, made, transforms, truth="true"):
    """The largest distance of a corner from its truth, after each section's best shift."""
    wanted = np.array([getattr(shot, truth) for shot in shots_of(project, made)])
    corners = project.tiles.corners
    gaps = (transforms.apply_each(corners) - corners) @ (1, 1j) - wanted[:, None]
    sections = [gaps[project.tiles.z == z] for z in np.unique(project.tiles.z)]
    return max(abs(own - own.mean()).max() for own in sections)
