"""Screening and audits, and the aggregate of the updates that pass them."""
