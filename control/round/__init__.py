"""One round, from pilots to the next model, and the runs and replays made of rounds."""
