"""A device: it trains, builds its own samples, and drives its own transmitter."""
