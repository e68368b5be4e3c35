"""Many normal means, with a prior that is learnt from them."""

from automodel.estimators.normal_means.estimator import AMNormalMeans, Simulated

__all__ = ["AMNormalMeans", "Simulated"]
