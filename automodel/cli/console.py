"""What both commands need of the process and its console. It imports neither Hydra nor torch."""

import gc
import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

log = logging.getLogger("automodel")


def show_messages() -> None:
    """Send the package's messages to the console, with an escape for each letter that its encoding lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
        # Every rank of a distributed run would say the same.
        log.setLevel(logging.INFO if os.environ.get("LOCAL_RANK", "0") == "0" else logging.ERROR)
        log.propagate = False


def fail(message: str, status: int = 1) -> NoReturn:
    """End the command without a traceback."""
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(status)


@contextmanager
def without_collections() -> Iterator[None]:
    """Searching the libraries' objects for garbage, again and again as they load, takes a fifth of the start-up."""
    if "torch" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
