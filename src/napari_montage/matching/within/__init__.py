"""Match the tiles of one section."""
