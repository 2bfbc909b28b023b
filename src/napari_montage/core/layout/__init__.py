"""How tiles and sections are arranged: stage axes, the tile graph, groups and slabs."""
