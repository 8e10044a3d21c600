"""Synchronisers: they make the bursts of many devices arrive together, and in phase."""
