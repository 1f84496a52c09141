"""Linear solvers, through PETSc."""
