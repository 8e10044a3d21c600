"""The ways in which devices share the air: coherently, non-coherently, or one at a time."""
