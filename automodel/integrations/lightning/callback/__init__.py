"""`AMCallback`: where the future comes from, its gradient, and the set-ups that are refused."""
