"""Where an encoder's files are: in a user's folder, or in the model hub's cache, to which they are downloaded once."""

import hashlib
import importlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import yaml

from automodel.errors import InputError
from automodel.locations import CONFIG_FOLDER

PRESETS: dict[str, dict[str, Any]] = {
    path.stem: yaml.safe_load(path.read_bytes()) for path in sorted((CONFIG_FOLDER / "encoder").glob("*.yaml"))
}
# No pattern takes a file of code. Pickled weights are taken only if there are no others, and are read as weights alone.
DESCRIPTIONS = ("*.json", "*.txt", "*.model")
WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")


@dataclass(frozen=True)
class Source:
    """A model's files. `revision` is the hub's commit, or a hash of the files in a user's folder."""

    name: str
    revision: str
    folder: Path

    def settings(self, file: str) -> Any:
        """The content of one of its JSON files, or nothing if it has no such file."""
        path = self.folder / file
        return json.loads(path.read_bytes()) if path.is_file() else {}


def require(package: str) -> ModuleType:
    """Import a package of the `pretrained` extra."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f'A pretrained model needs {package}. In the project\'s folder, run pip install ".[pretrained]".'
        ) from error


def locate(name: str, revision: str | None = None, *, download: bool = True) -> Source:
    """The files of a folder or of a hub's model. Without `download`, nothing is asked of the network."""
    folder = Path(name).expanduser()
    if not (folder / "config.json").is_file():
        if folder.exists() or folder.is_absolute() or name.startswith("."):
            raise InputError(f"There is no config.json in {folder}. Give a folder that save_pretrained wrote.")
        folder = _from_hub(name, revision, download)
        return Source(name, folder.name, folder)
    found = _content_hash(folder)
    if revision not in (None, found):
        raise InputError(
            f"The encoder in {folder} is not the one that was asked for: its files have the revision {found}, and not "
            f"{revision}. Restore them, or train again."
        )
    return Source(os.fspath(folder.resolve()), found, folder)


def _from_hub(name: str, revision: str | None, download: bool) -> Path:
    hub, failure = require("huggingface_hub"), "it has no weights for PyTorch"
    # The copy on this machine comes first: it needs no network, and a stopped run resumes with the model it began with.
    for offline in (True, False) if download else (True,):
        for weights in WEIGHTS:
            try:
                files = {"revision": revision, "allow_patterns": [*DESCRIPTIONS, weights]}
                folder = Path(hub.snapshot_download(name, local_files_only=offline, **files))
            except Exception as error:  # The hub's client raises its own errors, and those of its HTTP library.
                failure = "it has not been downloaded" if offline else str(error).strip().partition("\n")[0]
                continue
            if any(folder.glob(weights)) and (folder / "config.json").is_file():
                return folder
    raise InputError(
        f"Cannot get the encoder {name}: {failure.rstrip('.')}. Check the name and the network. An encoder is one of "
        f"{', '.join(PRESETS)}, a name on huggingface.co, or a folder. Without a network, run `hf download {name} "
        "--local-dir encoder` on another machine, and give that folder. Text can do without: encoder=none."
    )


def _content_hash(folder: Path) -> str:
    digest = hashlib.sha256()
    patterns = (*DESCRIPTIONS, *WEIGHTS, "*Pooling/config.json")
    for path in sorted({path for pattern in patterns for path in folder.glob(pattern)}):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:40]
