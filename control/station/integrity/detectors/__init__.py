"""Detectors. Each takes the verdict so far and an `Observation`, and adds what it finds."""
