"""Find image files, tell their formats, and parse the containers TIFF and MRC."""
