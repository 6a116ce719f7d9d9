"""Standard sequences, and the optimisation of their phases and timings."""
