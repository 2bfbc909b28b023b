"""The rigid approximation, which λ holds the tiles to."""
