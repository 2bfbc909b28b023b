"""The immutable records that every step takes and gives."""
