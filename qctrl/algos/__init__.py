"""The algorithms that search for a pulse."""
