"""The compiled inner loops. They know only arrays."""
