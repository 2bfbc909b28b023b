"""The rigid approximation, which λ holds the tiles to.

`first_placement.find_prior` is the way in. It sums up the matches (`seam_moments`), solves for
magnifications, rotations and translations in turn (`rigid_fit`), and then refines the last two
together (`gauss_newton`).
"""
