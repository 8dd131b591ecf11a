"""Special functions, derivatives, linear algebra, running sums and solvers."""
