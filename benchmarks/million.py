"""A million tiles, in slabs. The case and the work take 8 GB of disk."""

from volumes import large


def main(repeats: int) -> None:
    """Print the table."""
    large("--rows", 50, "--cols", 50, "--sections", 400, "--points", 7, "--split")
