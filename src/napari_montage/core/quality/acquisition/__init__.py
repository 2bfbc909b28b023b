"""What went wrong at the microscope, and which places to image again.

`looks` names the numbers that sum up a tile's image, and `image_faults` and `duplicates` judge
them. `stage_errors` and `holes` judge the layout, the latter by tracing its `coverage`. `retake`
lists it all by stage position.
"""
