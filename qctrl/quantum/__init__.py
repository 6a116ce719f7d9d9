"""States, operators and measurements."""
