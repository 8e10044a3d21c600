"""Sweeps: a grid of settings and seeds, worked through in parallel, as tables and a figure."""
