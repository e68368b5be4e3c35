"""Programs that are written against public_surface.txt must keep working.

Add lines to it, and never take one away. A line may only gain an optional argument, or a better default.
"""

import inspect
from functools import cached_property
from importlib.resources import files
from pathlib import Path

import numpy as np
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

import automodel
from automodel.cli import config, predict
from automodel.locations import CONFIG_MODULE
from automodel.runs.settings import flatten
from automodel.serving.stored import BUILDERS
from tests.manual.snippets import text_of
from tests.toys import blobs, network

PINNED = Path(__file__).with_name("public_surface.txt")
NAMES = [*automodel.__all__, "AMTrainerCallback"]
GROUPS = ("experiment", "data", "model", "method", "recipe", "trainer", "encoder")


def signature(function):
    """Without `self` and the annotations."""
    parameters = [item for item in inspect.signature(function).parameters.values() if item.name != "self"]
    return str(inspect.Signature([item.replace(annotation=item.empty) for item in parameters]))


def is_constructed_by_users(kind):
    return not issubclass(kind, Exception) and kind is not automodel.Imputation


def members(kind):
    """Each with its signature. Hooks and the like, which a base class from another library defines, are left out."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("automodel.")]
    theirs = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"} - theirs):
        member = inspect.getattr_static(kind, name)
        if inspect.isfunction(member):
            yield name + signature(member), member
        elif isinstance(member, property | cached_property):
            yield name, member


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
    yield automodel.AMClassifier().fit(features, features[:, 0] > 0)
    yield automodel.AMRegressor().fit(features, features[:, 0])
    yield automodel.AMNormalMeans().fit(features[:, 0])
    yield automodel.AMDecisionTreeClassifier(3).fit(features, features[:, 0] > 0)
    yield automodel.AMDecisionTreeRegressor(3).fit(features, features[:, 0])


def attributes(instance):
    """Those that the bases from other libraries did not set."""
    theirs = next(base for base in type(instance).__mro__ if not base.__module__.startswith("automodel."))
    names = {*vars(instance), *getattr(instance, "_modules", ())} - set(dir(theirs()))
    return {name for name in names if name[0] != "_"}


def surface():
    for name in NAMES:
        kind = getattr(automodel, name)
        if is_constructed_by_users(kind):
            for place, item in enumerate(inspect.signature(kind).parameters.values()):
                where = "keyword" if item.kind is item.KEYWORD_ONLY else f"place {place}"
                yield f"{name}({item.replace(annotation=item.empty)}), {where}"
        elif issubclass(kind, Exception):
            yield f"{name} is {', '.join(base.__name__ for base in kind.__bases__)}"
        yield from (f"{name}.{title}" for title, _ in members(kind))
    for instance in instances():
        yield from (f"{type(instance).__name__}.{name}" for name in attributes(instance))
    yield from (f"train {item}" for item in (*choices(), *config_keys()))
    yield from (f"predict {key}" for key in predict.TEXT_KEYS + predict.VALUE_KEYS)
    yield from (f"stored model {name}{signature(builder)}" for name, builder in BUILDERS.items())


def test_all_that_is_pinned_still_exists_and_every_argument_and_key_is_pinned():
    pinned, present = set(PINNED.read_text(encoding="utf-8").splitlines()), set(surface())
    assert not pinned - present
    # Members may serve the package alone, but whatever a user can pass is a promise.
    passed = {line for line in present if line.startswith(("train ", "predict ", "stored ")) or "), " in line}
    assert not passed - pinned


def test_the_api_reference_has_every_class():
    assert not [name for name in NAMES if f"::: automodel.{name}\n" not in text_of("docs/api.md")]


def test_the_manual_names_every_choice_and_key():
    page = text_of("docs/command-line.md")
    names = [*config_keys(), *predict.TEXT_KEYS, *predict.VALUE_KEYS, *(item.partition("=")[2] for item in choices())]
    assert not [name for name in names if f"`{name}`" not in page]
