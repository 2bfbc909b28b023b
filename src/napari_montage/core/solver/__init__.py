"""The regularised solve: models, the system, the choice of λ and its sweep.

`tile_solver.Solver` is the way in. `basis` turns a model into unknowns, `system` assembles and
solves their equations, `choose_lambda` estimates λ, and `sweep` solves along its whole range.
"""
