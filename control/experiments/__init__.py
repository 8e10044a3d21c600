"""Runs, replays and calibration: the only part that sees both ends of the link, and the truth."""
