"""The `key=value` arguments: opening `trainer.*`, and saying what is valid when one is not."""

import argparse
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig

from automodel.cli.config import CONFIG_NAME
from automodel.errors import unknown
from automodel.locations import CONFIG_MODULE

NAME_KEYS = {
    "output_dir",
    "imputation.cache_dir",
    "imputation.scheduler",
    *(f"data.{key}" for key in ("path", "test_path", "root", "labels", "sheet", "delimiter", "decimal")),
    *(f"data.{key}" for key in ("target", "group", "weight", "order")),
    "encoder.name",
    "encoder.revision",
}
LIST_KEYS = {
    f"data.{key}"
    for key in ("target", "numbers", "categories", "dates", "texts", "identifiers", "ignore", "missing", "not_missing")
}
# A name in quotes, or what stands between commas. In a list, it may hold brackets that pair up, as in mass [kg].
_IN_QUOTES = r"""\s*(?:'(?:\\.|[^'])*'|"(?:\\.|[^"])*")"""
SWEPT_NAME = re.compile(rf"{_IN_QUOTES}|(?:\([^()]*\)|[^,])+")
LISTED_NAME = re.compile(rf"{_IN_QUOTES}|[^,\[\]](?:\[[^\[\]]*\]|\([^()]*\)|[^,\[\]])*")


def open_keys(arguments: Sequence[str]) -> list[str]:
    """Let `trainer.anything=...` through without Hydra's `+`. It is checked against the Trainer itself later.

    And let `+model.dropout=...` set a key that some choices of model have already, which Hydra would refuse.
    """
    return [re.sub(r"^(?=trainer\.)|^\+(?=\w+\.[\w.]+=)", "++", argument) for argument in arguments]


def quote_names(arguments: Sequence[str]) -> list[str]:
    """Paths and column names may hold anything, and Hydra's grammar takes only a few characters without quotes."""
    sweep, quoted = bool({"-m", "--multirun"} & set(arguments)), []
    for argument in arguments:
        key, equals, text = argument.partition("=")
        if key == "encoder" and re.search(r"[/\\]", text):  # A hub's name or a folder, and not one of the configs.
            key = "encoder.name"
        name = key.lstrip("+")
        if name in NAME_KEYS | LIST_KEYS and text not in ("", "null") and "${" not in text:
            if name in LIST_KEYS and text.startswith("[") and text.endswith("]"):
                text = LISTED_NAME.sub(_quoted, text)
            elif sweep and "," in text:
                text = text if text.startswith("choice(") else SWEPT_NAME.sub(_quoted, text)
            elif text[0] not in "'\"" and (name in NAME_KEYS or "," not in text):
                text = QuotedString(text, Quote.single).with_quotes()
        quoted.append(f"{key}{equals}{text}")
    return quoted


def _quoted(match: re.Match[str]) -> str:
    """What Hydra reads without quotes is left as it is, and so keeps its type."""
    name = match[0].strip()
    is_readable = not name or name[0] in "'\"" or re.fullmatch(r"[\w\s./\\:+$%*@?|-]+", name, re.ASCII)
    return name if is_readable else QuotedString(name, Quote.single).with_quotes()


def explain(error: Exception, arguments: Sequence[str]) -> str:
    """Hydra's error about these arguments, as a message that names the remedy."""
    if isinstance(error, MissingConfigException):
        # Hydra lists the valid options itself, and then its search path, which is of no use here.
        return str(error).partition("Config search path")[0].strip()
    if match := re.match(r"Could not override '([^']+)'", str(error)):
        return _explain_key(match[1], arguments)
    return f"{str(error).strip()}\nArguments have the form key=value; see --help."


def _explain_key(key: str, arguments: Sequence[str]) -> str:
    GlobalHydra.instance().clear()
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path)
    folder = parser.parse_known_args(arguments)[0].config_dir
    search = [] if folder is None else [f"hydra.searchpath=['file://{folder.resolve().as_posix()}']"]
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        groups = [group for group in GlobalHydra.instance().config_loader().list_groups("") if group != "hydra"]
        node = compose(CONFIG_NAME)
        # Which keys exist depends on the groups that were chosen. Of a sweep's values, the first stands for all.
        with suppress(HydraException):
            chosen = [item.split(",")[0] for item in arguments if item.split("=")[0] in groups]
            node = compose(CONFIG_NAME, [*search, *chosen])
    path: list[str] = []
    for part in key.split("."):
        if part not in node or not isinstance(node[part], DictConfig):
            break
        node, path = node[part], [*path, part]
    valid = {".".join([*path, str(name)]) for name in node if not str(name).startswith("_")}
    if not valid:
        return f"Unknown key {key!r}: the chosen {path[-1]} has no keys. Leave it out."
    return unknown("key", key, valid if path else valid | set(groups))
