"""Find the sections of a volume, and cut its tiles and matches up."""
