"""Naming poisoners, keeping them out of the aggregate, and suspending them."""
