"""Round files and run folders, and captures going to and from other tools."""
