"""Find wrong matches: strays, false pairs of tiles, and false pairs of sections."""
