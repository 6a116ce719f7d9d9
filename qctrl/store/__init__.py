"""Storage of results: the file formats, the MLflow store, and labels for problems."""
