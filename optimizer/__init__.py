"""The design problem and its solvers."""
