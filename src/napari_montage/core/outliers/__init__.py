"""Find wrong matches: strays, false pairs of tiles, and false pairs of sections.

`match_filter.judge` is the way in for tiles. It finds the `stray_matches` of each pair, then the
`false_pairs` that loops contradict, starting from a `rough_pose`, and leaves what loops cannot
settle to `tie_breaking`. A volume uses `across_sections` for the tiles of two sections, and
`section_pairs` for sections as wholes.
"""
