"""Seeded sections with a known truth, for the samples and the tests.

The numbers in the drawing code are grey values and pixels, chosen for the look of the picture.
The order in which random numbers are drawn decides ``sample_data``, which a test compares.
"""
