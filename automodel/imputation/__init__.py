"""Imputation: the data that a model will meet in the future, from out-of-fold fits (Algorithms 2 and 3)."""
