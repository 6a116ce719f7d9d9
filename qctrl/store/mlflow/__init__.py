"""The MLflow store, and the runs in it."""
