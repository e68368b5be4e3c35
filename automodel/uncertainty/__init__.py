"""Prediction intervals and sets from out-of-fold predictions, for every kind of model."""
