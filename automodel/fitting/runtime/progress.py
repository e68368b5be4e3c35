"""The imputation's progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn


class FitProgress:
    """Counts fits toward an estimate, since trials may stop early."""

    def __init__(self, bar: Progress, fits: int) -> None:
        self._bar, self._fits, self._done = bar, fits, 0
        self._task = bar.add_task("Imputing the future", total=fits, fits="0 fits")

    def within_fit(self, share: float) -> None:
        """Show how much of the present fit is done."""
        self._bar.update(self._task, completed=self._done + share)

    def fit_done(self) -> None:
        """Count one more."""
        self._done += 1
        total = max(self._fits, self._done + 1)
        self._bar.update(self._task, completed=self._done, total=total, fits=f"{self._done} fits")

    def finish(self) -> None:
        """Fill the bar."""
        self._bar.update(self._task, completed=1, total=1)


@contextmanager
def fit_progress(fits: int, visible: bool) -> Iterator[FitProgress]:
    """A bar for about this many fits."""
    label, counter = TextColumn("{task.description}"), TextColumn("{task.fields[fits]}")
    columns = (label, BarColumn(), counter, TimeElapsedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not visible, refresh_per_second=2) as bar:
        yield (progress := FitProgress(bar, fits))
        progress.finish()
