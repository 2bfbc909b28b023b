"""Folders of images, whose positions come from their names or from a grid."""
