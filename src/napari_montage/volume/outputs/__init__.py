"""What the user gets from a volume: tile specs, the report and images."""
