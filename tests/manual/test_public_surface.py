"""Programs that are written against public_surface.txt must keep working. Add lines to it; never take one away."""

import inspect
from importlib.resources import files
from pathlib import Path

import numpy as np
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

import automodel
from automodel.cli import config, predict
from automodel.locations import CONFIG_MODULE
from automodel.runs.prediction.stored import BUILDERS
from automodel.runs.settings import flatten
from scripts import reference
from tests.toys import blobs, network

PINNED = Path(__file__).with_name("public_surface.txt")
GROUPS = ("experiment", "data", "model", "method", "recipe", "trainer")


def choices():
    for group in GROUPS:
        for file in (files(CONFIG_MODULE) / group).iterdir():
            yield f"{group}={file.name.removesuffix('.yaml')}"


def config_keys():
    GlobalHydra.instance().clear()
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        trees = [OmegaConf.to_container(compose(config.CONFIG_NAME, [choice])) for choice in choices()]
    return {key for tree in trees for key in flatten(tree)} - {"recipe.warmup"} | {"imputation.model"}


def instances():
    features = np.random.default_rng(0).normal(size=(12, 2))
    yield automodel.AMCallback()
    yield automodel.AMModule(network())
    yield automodel.Regularizer(network().parameters())
    yield (data := automodel.AMDataModule(blobs(), network, imputer={"epochs": 1}))
    yield data.imputation
    yield automodel.AMLinearRegression().fit(features, features[:, 0])
    yield automodel.AMNormalMeans().fit(features[:, 0])
    yield automodel.AMDecisionTreeClassifier(3).fit(features, features[:, 0] > 0)
    yield automodel.AMDecisionTreeRegressor(3).fit(features, features[:, 0])


def attributes(instance):
    """Those that the bases from other libraries did not set."""
    theirs = next(base for base in type(instance).__mro__ if not base.__module__.startswith("automodel."))
    names = {*vars(instance), *getattr(instance, "_modules", ())} - set(dir(theirs()))
    return {name for name in names if name[0] != "_"}


def surface():
    for name in automodel.__all__:
        kind = getattr(automodel, name)
        if reference.is_constructed_by_users(kind):
            for place, item in enumerate(inspect.signature(kind).parameters.values()):
                where = "keyword" if item.kind is item.KEYWORD_ONLY else f"place {place}"
                yield f"{name}({item.replace(annotation=item.empty)}), {where}"
        elif issubclass(kind, Exception):
            yield f"{name} is {', '.join(base.__name__ for base in kind.__bases__)}"
        yield from (f"{name}.{title}" for title, _ in reference.members(kind))
    for instance in instances():
        yield from (f"{type(instance).__name__}.{name}" for name in attributes(instance))
    yield from (f"train {item}" for item in (*choices(), *config_keys()))
    yield from (f"predict {key}" for key in predict.TEXT_KEYS + predict.VALUE_KEYS)
    yield from (f"stored model {name}{reference.signature(builder)}" for name, builder in BUILDERS.items())


def test_the_public_surface_is_the_pinned_one():
    assert sorted(set(surface())) == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_api_reference_is_up_to_date():
    assert reference.reference() in reference.PAGE.read_text(encoding="utf-8"), "run: python -m scripts.reference"


def test_the_manual_names_every_choice_and_key():
    page = (reference.DOCS / "command-line.md").read_text(encoding="utf-8")
    names = [*config_keys(), *predict.TEXT_KEYS, *predict.VALUE_KEYS, *(item.partition("=")[2] for item in choices())]
    assert not [name for name in names if f"`{name}`" not in page]
