"""Estimation: the strength of the penalty, from the gap between two gradients (Algorithms 1 and 4)."""
