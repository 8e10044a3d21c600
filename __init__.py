"""Over-the-air federated learning helped by a reconfigurable intelligent surface."""

__version__ = "0.1.0"
