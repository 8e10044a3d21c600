"""What the base station and the devices say to each other, and the records of a round."""
