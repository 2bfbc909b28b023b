"""Judge a solution: residuals, deformation, problems and the verdict.

`problems` lists what the `finders` yield, in one row for each of the `causes`, and gives the
verdict. The longer finders have modules of their own: `stage_check`, `firmness`, `bowing`,
`seam_problems`, and those of `acquisition`.
"""
