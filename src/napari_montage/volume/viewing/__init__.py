"""What a viewer shows of an aligned volume, worked out without any viewer."""
