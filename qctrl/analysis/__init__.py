"""What is computed from a finished pulse or policy."""
