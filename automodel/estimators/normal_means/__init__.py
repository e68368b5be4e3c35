"""Many normal means, with a prior that is learnt from them."""

# Pickles of format version 1 look for `Simulated` here.
from automodel.estimators.normal_means.estimator import AMNormalMeans, Simulated

__all__ = ["AMNormalMeans", "Simulated"]
