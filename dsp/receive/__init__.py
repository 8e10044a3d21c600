"""From a frame's data to the sum of the devices' symbols, and to each device's own."""
