"""Rounds going out to other tools, and their captures coming in."""
