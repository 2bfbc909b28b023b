"""Images in, point matches out."""
