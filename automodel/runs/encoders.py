"""A run's pretrained encoder: which one it is, where it runs, and where its features are kept."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path
from torch import Tensor

from automodel.data.images import read_images
from automodel.data.splits import DataSplits
from automodel.errors import InputError, unknown
from automodel.models.encoders.base import Encoder
from automodel.models.encoders.features import BATCH, Encoding
from automodel.models.encoders.loading import load_encoder
from automodel.models.encoders.source import PRESETS
from automodel.models.ensemble.devices import find_device
from automodel.runs.settings import Config, Job


def with_encoder(job: Job) -> tuple[Job, Encoder | None]:
    """The encoder, if the run has a use for one, and the job with that encoder's revision and size filled in."""
    config, options = job.config, dict(job.config.encoder)
    for key in options.keys() - PRESETS["none"].keys():
        raise InputError(unknown("encoder key", key, PRESETS["none"]))
    for_photos = config.uses_heads and "size" in config.data
    if config.uses_heads and config.method["name"] != "am":
        raise InputError(f"model=heads has no use for method={config.method['name']}. Leave it out.")
    if for_photos and options["name"] is None:
        raise InputError("experiment=photos needs an encoder. For a network from scratch, use experiment=images.")
    if options["name"] is None or not config.uses_encoder:
        return job, None
    if for_photos:
        options["size"] = config.data["size"] or options["size"]
    encoder = load_encoder(**options, kind="text" if config.uses_heads and not for_photos else "images")
    data = config.data | {"size": encoder.size} if for_photos else config.data
    return replace(job, config=replace(config, data=data, encoder=encoder.description())), encoder


def encoder_device(config: Config) -> torch.device:
    """The trainer's, found without Lightning."""
    name = config.trainer.get("accelerator", "auto")
    if name in ("auto", "gpu") and torch.backends.mps.is_available():
        name = "mps"
    return find_device("cuda" if name == "gpu" else name)


def encoding_for(config: Config) -> Encoding:
    """With the run's cache and its choice of a progress bar."""
    folder = Path(config.imputation.cache_dir or user_cache_path("automodel") / "features").expanduser()
    return Encoding(folder, visible=config.trainer.get("enable_progress_bar", True))


def training_photos(splits: DataSplits, size: int) -> Iterator[Tensor]:
    """Batches from 0 to 1, read anew from their files, since the run's own copies may be much smaller."""
    paths, ends = list(map(Path, splits.places["path"])), splits.source.inputs.get("range")
    for start in range(0, len(paths), BATCH):
        pixels = read_images(paths[start : start + BATCH], (3, size, size), ends, "bicubic")
        yield torch.from_numpy(np.stack(list(pixels))) / 255
