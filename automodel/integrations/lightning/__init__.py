"""Auto-Modeling under Lightning, by either of its two import names."""

import sys
from importlib import import_module

from lightning_utilities.core import rank_zero

# Each name takes over one shared logger when it is imported. It stays with the name that the program already uses,
# or that program's settings of log levels would stop working.
_FIRST, _SECOND = "lightning.pytorch", "pytorch_lightning"
if _SECOND in sys.modules:
    _FIRST, _SECOND = _SECOND, _FIRST
import_module(_FIRST)
_logger = rank_zero.log
import_module(_SECOND)
rank_zero.log = _logger
