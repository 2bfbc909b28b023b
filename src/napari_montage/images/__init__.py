"""The pixels of tiles: finding, decoding, masking and caching them."""
