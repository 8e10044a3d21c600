"""The `airfl` command."""
