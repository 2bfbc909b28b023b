"""``python -m napari_montage`` is the ``napari-montage`` command."""

import sys

from .cli.main import main

sys.exit(main())
