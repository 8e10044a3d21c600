"""Panel drivers, all behind the `Driver` interface."""
