"""Channel estimators: from pilots to the channel state information (CSI) that a design needs."""
