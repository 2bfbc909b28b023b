"""Judge a solution: residuals, deformation, problems and the verdict.

`problems` lists what the `finders` yield, and gives the verdict. The longer finders have modules
of their own: `stage_check`, `firmness` and `bowing`.
"""
