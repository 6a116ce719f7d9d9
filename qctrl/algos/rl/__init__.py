"""Model-free reinforcement learning: A3C and A3C+PPO."""
