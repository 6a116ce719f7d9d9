"""The parts of a Hamiltonian that depend on the time."""
