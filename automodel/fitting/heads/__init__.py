"""Models on frozen features. Folds cost seconds there, and the features know more than the rows alone could teach."""
