"""Propagation of the state and its parameter derivatives, and the gradient of both."""
