"""What a device sends: the OFDM frame, its sequences, and the mapping of an update to symbols."""
