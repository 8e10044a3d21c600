"""The virtual lab: loopback servers that stand in for radios, joined by the impaired channel."""
