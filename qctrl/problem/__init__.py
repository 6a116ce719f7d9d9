"""The control problem and its objectives, and the results and policies that solve it."""
