"""Tuning by eye: the stiffnesses that the slider turns, and the flicker that compares."""
