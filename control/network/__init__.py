"""The messages between station and devices, over ZeroMQ."""
