"""Auto-Modeling under Lightning."""
