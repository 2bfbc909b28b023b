"""``python -m napari_montage`` is the ``napari-montage`` command."""

import sys

from napari_montage.cli.main import main

sys.exit(main())
