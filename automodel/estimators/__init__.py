"""Auto-Modeling for linear models, normal means and trees, as scikit-learn estimators. None needs torch."""
