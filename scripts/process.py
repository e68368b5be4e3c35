"""The same conditions for every measurement."""

import argparse
import logging
import os
import platform
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from automodel.fitting.runtime.process import tune_process

QUIET: dict[str, Any] = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def prepare_process() -> None:
    torch.set_num_threads(1)
    tune_process()
    if not torch.cuda.is_available():
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # Or each optimizer step looks for a driver, which flatters our ratios.
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")


def run_steps(steps: Mapping[str, Callable[[], object]], description: str | None) -> None:
    """A benchmark's command: all of its steps, or those that `--only` names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=steps, default=list(steps), help="the steps to run")
    chosen = parser.parse_args().only
    prepare_process()
    for name in chosen:
        steps[name]()


def processor() -> str:
    """Virtual machines of different generations share a model name, so the family goes with it."""
    path = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"(.+?)\s*: (.+)", path.read_text())) if path.exists() else {}
    return f"{fields.get('model name', platform.processor())}, family {fields.get('cpu family', 'unknown')}"
