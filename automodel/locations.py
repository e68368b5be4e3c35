"""Where the configs are: inside an installed package, and beside the package in a checkout."""

from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent
CONFIG_MODULE = "automodel.configs"
CONFIG_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs/train.yaml").is_file() else _PACKAGE.parent / "configs"


class ConfigFinder(MetaPathFinder):
    """Lets Hydra import the configs by one name in both places."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return spec_from_file_location(fullname, CONFIG_FOLDER / "__init__.py") if fullname == CONFIG_MODULE else None
