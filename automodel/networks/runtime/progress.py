"""The imputation's progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn


class FitProgress:
    def __init__(self, bar: Progress, fits: int) -> None:
        self._bar, self._fits, self._done = bar, fits, 0
        self._task = bar.add_task("Imputing the future", total=fits, fits=f"0/{fits} fits")

    def within_fit(self, share: float) -> None:
        self._bar.update(self._task, completed=self._done + share)

    def fit_done(self) -> None:
        self._done += 1
        self._bar.update(self._task, completed=self._done, fits=f"{self._done}/{self._fits} fits")


@contextmanager
def fit_progress(fits: int, visible: bool) -> Iterator[FitProgress]:
    label, counter = TextColumn("{task.description}"), TextColumn("{task.fields[fits]}")
    columns = (label, BarColumn(), counter, TimeElapsedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not visible, refresh_per_second=2) as bar:
        yield FitProgress(bar, fits)
