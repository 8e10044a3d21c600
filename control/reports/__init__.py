"""A run as one HTML page, as a live one, and its curves as pictures."""
