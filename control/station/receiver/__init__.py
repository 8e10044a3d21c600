"""From a payload's IQ to the sum of the devices' symbols."""
