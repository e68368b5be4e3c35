"""Many noisy measurements, each shrunk toward what the others suggest."""

from automodel.estimators.normal_means.estimator import AMNormalMeans

__all__ = ["AMNormalMeans"]
