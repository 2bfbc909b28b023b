"""Judge a solution: residuals, deformation, problems and the verdict."""
