"""Exported mosaics: OME-TIFF, OME-Zarr and PNG."""
