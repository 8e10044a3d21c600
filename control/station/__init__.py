"""The base station. It knows a device only by its answers, and by what the receiver captures."""
