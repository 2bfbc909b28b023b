"""Stitch electron-microscopy tiles into seamless, undistorted sections.

The names in ``__all__`` are the public API, and ``docs/reference.md`` lists the attributes of
theirs that are public. Importing the package loads neither Qt nor napari.
"""

import lazy_loader

# ``__init__.pyi`` lists the names. Each loads on first use, so ``--help`` need not wait for NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
