"""A finished run's model, on new data, with how sure it is."""
