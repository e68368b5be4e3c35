"""Photos and text: the heads beside a logistic regression and cleanlab, on the same features."""
