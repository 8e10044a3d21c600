"""Synchronisation: finding a burst, and each transmitter's timing, CFO and phase."""
