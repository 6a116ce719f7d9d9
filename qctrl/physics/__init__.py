"""What is simulated: systems, noise, pulse shapes, the problem and its Fisher information."""
