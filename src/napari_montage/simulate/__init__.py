"""Seeded sections with a known truth, for the samples and the tests."""
