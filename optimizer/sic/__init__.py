"""The `fast` method under the SIC constraints: its local solver, and the searches around it."""
