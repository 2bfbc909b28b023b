"""The order of the sections: check it in the pixels, and apply another."""
