"""What a pulse is scored by."""
