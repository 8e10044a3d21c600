"""A run as one HTML page, and its curves as a picture."""
