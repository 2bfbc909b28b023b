"""The mathematics: arrays in, arrays out. Nothing here opens a file.

Conventions
-----------
Points are float64 ``(x, y)``: x to the right, y down, in full-resolution pixels, with
pixel centres at whole numbers. Where it is shorter they are complex, ``x + iy``.

There are three frames. *Raw* is the pixels of a tile's image. *Tile* is raw after the tile's
lens and elastic field, and is where point matches live. *World* is tile after the solved
transform and the section's field. `geometry.tile_maps.TileMaps` leads from one to another.

A rotation is a *turn*: the unit complex number that multiplies a point.

N counts tiles, P pairs of tiles, M matches and K the terms of a polynomial. E counts the edges of
a graph, which are mostly seams, and k the unknowns of one tile in a linear system.
"""
