"""The files of a run, and MLflow."""
