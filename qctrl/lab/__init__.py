"""What meets an experiment."""
