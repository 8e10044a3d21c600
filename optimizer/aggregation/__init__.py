"""Designs for aggregation alone: for many devices, and for a wideband channel."""
