"""What others send in the band: measuring it in silence, and taking it out of a capture."""
