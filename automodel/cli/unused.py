"""The options that a user set, and that the chosen model, method or recipe has no use for."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from automodel.compat.commands import ENSEMBLE_ALIASES, ensemble_follows
from automodel.data.splits import DataSplits
from automodel.runs.estimator_run import TREE, uses_estimator
from automodel.runs.settings import Config

HEADS_KEYS = ("imputation.folds", "imputation.cache_dir", "trainer.accelerator", "trainer.enable_progress_bar")
LEARNING_KEYS = ("recipe.every", "recipe.*strength*", "recipe.floor")


def unused_options(given: Sequence[str], config: Config, splits: DataSplits) -> Iterator[str]:
    """A warning for each of the `given` keys that has no effect, with the reason."""
    rules = list(_rules(config, given, splits))
    for key in given:
        for reason, patterns in rules:
            if any(fnmatchcase(key, pattern) for pattern in patterns):
                yield f"Warning: {key} is not used {reason}."
                break


def _rules(config: Config, given: Sequence[str], splits: DataSplits) -> Iterator[tuple[str, Sequence[str]]]:
    """Reasons that hold in this run, each with the keys that it leaves without effect."""
    method, imputation, paper = config.method["name"], config.imputation, config.recipe.name == "paper"
    if not config.uses_encoder:
        yield "by this model and method; experiment=text and experiment=photos take it", ("encoder", "encoder.*")
    elif config.encoder["name"] is None:
        yield "without an encoder", ("encoder.*",)
    if config.fine_tunes:
        unused = [key for key in given if key.startswith("imputation.") and key != "imputation.cache_dir"]
        yield "in fine-tuning, whose imputers are heads on frozen features; model.backbone_rate=null takes it", unused
    else:
        yield "without pretrained weights, method=am and recipe=fast", ("model.backbone_rate",)
    if config.uses_heads:
        unused = [key for key in given if key.startswith(("method.", "recipe", "imputation.", "trainer."))]
        yield "by the heads, which have their own way to fit", [key for key in unused if key not in HEADS_KEYS]
    elif uses_estimator(config, splits):
        tree = config.model["_target_"] == TREE
        reason = f"by model={'tree' if tree else 'linear'}, which has its own way to fit"
        folds = tuple(f"imputation.{key}*" for key in vars(imputation) if key not in ("n_jobs", "scheduler"))
        yield reason, ("recipe.*", "trainer.*", "model.dropout", "method.rule", *folds)
        if tree or not paper:
            yield reason, ("method.penalty", "method.per", *["recipe"] * paper)
    elif config.uses_ensemble:
        for key, others in ENSEMBLE_ALIASES.items():
            rivals = [name for name in (key, *others) if name in given]
            yield f"by the ensemble, whose {key} is set by another key", rivals[1:]
        yield "by the ensemble; model=mlp takes it", [key for key in given if not ensemble_follows(key)]
    if method != "am":
        yield f"by method={method}, which learns no penalty", ("imputation.*", *LEARNING_KEYS)
    if method not in ("am", "l1", "l2"):
        yield f"by method={method}, which has no penalty", ("recipe.biases",)
    if config.method.get("rule") == "mean":
        yield "by method.rule=mean, which has no learning rate", ("recipe.strength_lr",)
    resamples = imputation.ratios or imputation.bootstrap
    if (imputation.imputer.get("rule") or ("mean" if resamples else config.method.get("rule"))) == "mean":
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
