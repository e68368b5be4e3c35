"""The options that a user set, and that the chosen model, method or recipe has no use for."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from automodel.data.splits import DataSplits
from automodel.defaults import RECIPE
from automodel.runs.estimator_run import TREE, uses_estimator
from automodel.runs.settings import Config, Job
from automodel.runs.table_run import IGNORED, uses_ensemble

LEARNING_KEYS = ("recipe.every", "recipe.*strength*", "recipe.floor")


def unused_options(job: Job, splits: DataSplits) -> Iterator[str]:
    """A warning for each, with the reason."""
    rules = list(_rules(job.config, job.given, splits))
    for key in job.given:
        for reason, patterns in rules:
            if any(fnmatchcase(key, pattern) for pattern in patterns):
                yield f"Warning: {key} is not used {reason}."
                break


def _rules(config: Config, given: Sequence[str], splits: DataSplits) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Reasons that hold in this run, each with the keys that it leaves without effect."""
    method, imputation, paper = config.method["name"], config.imputation, config.recipe.name == "paper"
    if uses_estimator(config, splits):
        tree = config.model["_target_"] == TREE
        reason = f"by model={'tree' if tree else 'linear'}, which has its own way to fit"
        folds = tuple(f"imputation.{key}*" for key in vars(imputation) if key not in ("n_jobs", "scheduler"))
        yield reason, ("recipe.*", "trainer.*", "model.dropout", "method.rule", *folds)
        if tree or not paper:
            yield reason, ("method.penalty", "method.per", *["recipe"] * paper)
    elif uses_ensemble(config):
        yield "by the ensemble, which keeps no cache and no log", IGNORED
        reason = "by the ensemble, whose imputers are its networks and follow the other key that you set"
        if config.recipe.epochs is not None or "max_epochs" in config.trainer:
            yield reason, ("imputation.imputer.epochs",)
        if "recipe.lr" in given or config.recipe.lr != RECIPE["lr"]:
            yield reason, ("imputation.imputer.lr",)
    else:
        yield "to train a single network, only to score it; model=ensemble, linear and tree use it", ("data.weight",)
    if method != "am":
        yield f"by method={method}, which learns no penalty", ("imputation.*", *LEARNING_KEYS)
    if method not in ("am", "l1", "l2"):
        yield f"by method={method}, which has no penalty", ("recipe.biases",)
    if config.method.get("rule") == "mean":
        yield "by method.rule=mean, which has no learning rate", ("recipe.strength_lr",)
    if imputation.imputer.get("rule") == "mean":
        yield "by imputation.imputer.rule=mean, which has no learning rate", ("imputation.imputer.strength_lr",)
    if imputation.bootstrap:
        yield "with imputation.bootstrap, which has no folds", ("imputation.folds", "imputation.ratios")
    if imputation.scheduler:
        yield "with imputation.scheduler, whose workers do the fits", ("imputation.n_jobs",)
    if "max_epochs" in config.trainer:
        yield "when trainer.max_epochs is set", ("recipe.epochs", "recipe.warmup.epochs")
    if config.data.get("val_size"):
        yield "when data.val_size is set", ("method.val_share",)
    if config.data.get("test_path"):
        yield "when data.test_path is set", ("data.test_share",)
    if splits.source.inputs.get("kind") == "pixels":
        yield "by the built-in data sets, whose images have one size", ("data.size",)
