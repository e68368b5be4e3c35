"""The ways to hold a model back, a file each. `imputation.regularizers` in the recipe's config lists them."""

from automodel.fitting.regularizers.base import BaseRegularizer, Batch, Clock, Ladder, NotTried, Situation

__all__ = ["BaseRegularizer", "Batch", "Clock", "Ladder", "NotTried", "Situation"]
