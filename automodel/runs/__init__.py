"""A run from its settings to its folder: fitting, scoring, stored files, prediction and the report."""
