"""What the estimators share: seeds, row counts, and results that do not depend on `n_jobs`."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from sklearn.utils import check_random_state
from threadpoolctl import ThreadpoolController

from automodel.errors import InputError

RECIPES = ("fast", "paper")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def draw_seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31))


def check_rows(rows: int, least: int) -> None:
    if rows < least:
        raise InputError(f"Too few rows: got {rows} sample(s), and at least {least} are needed to hold some out.")


def single_threaded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """BLAS rounds differently on another number of threads, and joblib's workers have fewer than its caller."""

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
