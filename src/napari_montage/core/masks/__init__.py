"""What the user has painted out of tiles, and the parts into which they are cut."""
