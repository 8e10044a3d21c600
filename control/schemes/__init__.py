"""Schemes: how an update becomes symbols at a device, and symbols a step at the base station.

Both ends need a scheme, so it lies below `device` and `station`, and knows no radio.
"""
