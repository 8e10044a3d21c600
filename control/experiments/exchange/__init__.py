"""A round to and from other tools: export and import."""
