"""The files of a run folder that prediction needs. None of them can run code when it is opened."""

import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from automodel.errors import InputError
from automodel.files import atomic_write, read_versioned
from automodel.models import networks, pretrained, tree
from automodel.models.ensemble.model import Ensemble
from automodel.uncertainty.storage import RegionCalibration, from_arrays, to_arrays

PREDICTOR_VERSION = 2
DESCRIPTION, WEIGHTS, IMPUTERS = "predictor.json", "weights.pt", "imputers.pt"
DESCRIBED = ("architecture", "imputer_changes", "inputs", "classes")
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
    )
}

State = Mapping[str, Tensor]


@dataclass(frozen=True)
class Member:
    """A fitted model. For regression it predicts `centre` + `unit` × its output, with errors of size `scale`."""

    state: State
    centre: float = 0.0
    unit: float = 1.0
    scale: float = 0.0


@dataclass(frozen=True)
class StoredModel:
    """All that prediction needs of a run.

    Sets and intervals come from `regions`. A folder of version 1 has `scores` in its place: the sorted absolute
    out-of-fold residuals, or minus the given label's probability. A baseline's run has neither.
    """

    architecture: dict[str, Any]
    imputer_changes: dict[str, Any]  # to the architecture
    inputs: dict[str, Any]
    classes: list[str]
    final: Member
    imputers: Sequence[Member]
    regions: RegionCalibration | None = None
    scores: Tensor = field(default_factory=lambda: torch.zeros(0))

    def save(self, folder: Path) -> None:
        """Write the three files, with the description last, since it marks the run as finished."""
        arrays = {} if self.regions is None else to_arrays(self.regions)
        rest = {
            "imputers": [vars(member) for member in self.imputers],
            "scores": self.scores,
            "regions": {name: torch.from_numpy(array) for name, array in arrays.items()},
        }
        about = {name: getattr(self, name) for name in DESCRIBED}
        units = {"centre": self.final.centre, "unit": self.final.unit, "scale": self.final.scale}
        with atomic_write(folder / WEIGHTS) as file:
            torch.save({name: tensor.cpu().contiguous() for name, tensor in self.final.state.items()}, file)
        with atomic_write(folder / IMPUTERS) as file:
            torch.save(rest, file)
        with atomic_write(folder / DESCRIPTION) as file:
            file.write(json.dumps({"version": PREDICTOR_VERSION, **about, **units}, indent=1).encode())

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read a folder of any version."""
        about = read_description(folder)
        weights, rest = load_tensors(folder / WEIGHTS), load_tensors(folder / IMPUTERS)
        try:
            arrays = {name: tensor.numpy() for name, tensor in rest["regions"].items()} if about["version"] > 1 else {}
            return cls(
                **{name: about[name] for name in DESCRIBED},
                final=Member(weights, about["centre"], about["unit"], about.get("scale", 0.0)),
                imputers=[Member(**item) for item in rest["imputers"]],
                regions=from_arrays(arrays) if arrays else None,
                scores=rest["scores"],
            )
        except (AttributeError, KeyError, TypeError) as error:
            raise InputError(f"The run in {folder} is damaged ({error!r}). Restore it, or train again.") from error

    def build(self, changes: Mapping[str, Any]) -> nn.Module:
        """An untrained model of the run's architecture, with `changes` to its options."""
        options = {**self.architecture, **changes}
        if (name := options.pop("_target_")) not in BUILDERS:
            raise InputError(
                f"This run's model, {name}, is not one of automodel's, and a run folder may not choose code to run. "
                f"If you trust it, name it yourself: model={name}, or Predictor(run, model_fn=...)."
            )
        if BUILDERS[name] is pretrained.backbone:
            options["pretrained"] = False
        return BUILDERS[name](**options)


def read_description(folder: Path) -> dict[str, Any]:
    """The content of a finished run's predictor.json."""
    if not (folder / DESCRIPTION).is_file():
        raise InputError(f"{folder} holds no finished run. Give the folder that training printed, or resume it.")
    return read_versioned(folder / DESCRIPTION, json.loads, PREDICTOR_VERSION)


def load_tensors(path: Path, remedy: str = "Restore it, or train again.") -> Any:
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
