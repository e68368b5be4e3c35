"""The files of a run folder that prediction needs. None of them can run code when it is opened."""

import hashlib
import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from automodel.arrays import Array
from automodel.compat.predictors import former_regions, upgraded_description
from automodel.errors import InputError
from automodel.files import atomic_write, read_versioned
from automodel.fitting.tasks import Task, make_task
from automodel.models import networks, pretrained, tree
from automodel.models.ensemble.model import Ensemble
from automodel.models.heads import Heads
from automodel.uncertainty.shift import UsualPredictions
from automodel.uncertainty.storage import RegionCalibration, from_arrays, to_arrays

PREDICTOR_VERSION = 3
DESCRIPTION, WEIGHTS, IMPUTERS = "predictor.json", "weights.pt", "imputers.pt"
DESCRIBED = ("architecture", "imputer_changes", "inputs", "classes")
UNITS = ("centre", "unit", "scale")
RESTORE = "Restore it, or train again."
# A run folder names its model, and only these names are ever called.
BUILDERS: dict[str, Callable[..., nn.Module]] = {
    f"{builder.__module__}.{builder.__name__}": builder
    for builder in (
        networks.fully_connected,
        networks.convolutional,
        networks.linear,
        pretrained.backbone,
        tree.Tree,
        Ensemble,
        Heads,
    )
}

State = Mapping[str, Tensor]


@dataclass(frozen=True)
class Member:
    """A fitted model. For regression it predicts `centre` + `unit` × its output, with errors of size `scale`.

    For several numbers, each of the three is a list.
    """

    state: State
    centre: Any = 0.0
    unit: Any = 1.0
    scale: Any = 0.0

    def __post_init__(self) -> None:
        for name in UNITS:  # Plain values, which JSON takes and a safe load allows.
            object.__setattr__(self, name, np.asarray(getattr(self, name), float).tolist())


@dataclass(frozen=True)
class StoredModel:
    """All that prediction needs of a run. Sets and intervals come from `regions`, which a baseline's run lacks.

    New rows' predictions are compared with the `usual` ones, which it lacks too, as does a run of an earlier release.
    """

    architecture: dict[str, Any]
    imputer_changes: dict[str, Any]  # to the architecture
    inputs: dict[str, Any]
    classes: list[str]
    final: Member
    imputers: Sequence[Member]
    regions: RegionCalibration | None
    task: Task
    usual: UsualPredictions | None = None

    def save(self, folder: Path) -> None:
        """Write the three files, with the description last, since it marks the run as finished."""
        rest = {
            "imputers": [vars(member) for member in self.imputers],
            "regions": {} if self.regions is None else _tensors(to_arrays(self.regions)),
            "usual": {} if self.usual is None else _tensors(self.usual.to_arrays()),
        }
        about = {"version": PREDICTOR_VERSION, "task": self.task.description()}
        about |= {name: getattr(self, name) for name in DESCRIBED} | {name: getattr(self.final, name) for name in UNITS}
        with atomic_write(folder / WEIGHTS) as file:
            torch.save({name: tensor.cpu().contiguous() for name, tensor in self.final.state.items()}, file)
        with atomic_write(folder / IMPUTERS) as file:
            torch.save(rest, file)
        with atomic_write(folder / DESCRIPTION) as file:
            file.write(json.dumps(about | {"checksum": _checksum(json.loads(json.dumps(about)))}, indent=1).encode())

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read a folder of any version. The error for a damaged file names it."""
        about = read_description(folder)
        weights, rest = load_tensors(folder / WEIGHTS), load_tensors(folder / IMPUTERS)
        try:
            regions = from_arrays(_arrays(rest["regions"])) if rest.get("regions") else former_regions(about, rest)
            usual = UsualPredictions.from_arrays(_arrays(rest["usual"])) if rest.get("usual") else None
            imputers = [Member(**item) for item in rest["imputers"]]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{folder / IMPUTERS} is damaged ({error!r}). {RESTORE}") from error
        final, task = Member(weights, *(about[name] for name in UNITS)), make_task(**about["task"])
        described = {name: about[name] for name in DESCRIBED}
        return cls(**described, final=final, imputers=imputers, regions=regions, task=task, usual=usual)

    def build(self, **changes: Any) -> nn.Module:
        """An untrained model of the run's architecture, with `changes` to its options."""
        options = {**self.architecture, **changes}
        if (name := options.pop("_target_", None)) not in BUILDERS:
            raise InputError(
                f"The model that {DESCRIPTION} names, {name}, is not one of automodel's, and a run folder may not "
                f"choose code to run. If you trust it, name it yourself: model={name}, or Predictor(run, model_fn=...)."
            )
        if BUILDERS[name] is pretrained.backbone:
            options["pretrained"] = False
        try:
            return BUILDERS[name](**options).float()
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"Cannot build the model that {DESCRIPTION} describes: {error}") from error


def _tensors(arrays: Mapping[str, Array]) -> State:
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def _arrays(tensors: State) -> dict[str, Array]:
    return {name: tensor.numpy() for name, tensor in tensors.items()}


def read_description(folder: Path) -> dict[str, Any]:
    """The content of a finished run's predictor.json, in today's form."""
    if not (path := folder / DESCRIPTION).is_file():
        raise InputError(f"{folder} holds no finished run. Give the folder that training printed, or resume it.")
    about = read_versioned(path, json.loads, PREDICTOR_VERSION)
    if about["version"] < PREDICTOR_VERSION and "checksum" not in about:
        return upgraded_description(about, path)
    if about.get("checksum") != _checksum(about):
        raise InputError(
            f"{path} was edited or is damaged. It must describe the weights as they were trained, and may not choose "
            f"code to run. {RESTORE}"
        )
    return about


def _checksum(about: Mapping[str, Any]) -> str:
    """Of every value but the name of the model's function, which may move, and which `build` checks."""
    values = {name: about.get(name) for name in ("version", "task", *DESCRIBED, *UNITS)}
    if isinstance(architecture := values["architecture"], dict) and isinstance(architecture.get("_target_"), str):
        values["architecture"] = architecture | {"_target_": ""}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def load_tensors(path: Path, remedy: str = RESTORE) -> Any:
    """A file of tensors and plain values, checked for damage, and read without running code."""
    try:
        # torch.load does not look at the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise ValueError(f"{member} has a wrong checksum")
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged file can fail in zipfile, pickle or torch, each in several ways.
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(f"{path} is damaged ({reason}). {remedy}") from error
