"""The quick benchmark, or what is still missing of the full one."""

import argparse
from collections.abc import Sequence

from joblib import Parallel, delayed

from scripts.bench import quick
from scripts.bench.report import write_report
from scripts.bench.search import METHODS, methods_for, run_method
from scripts.bench.tasks import TASKS
from scripts.store import RESULTS, Store


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.bench", description=__doc__)
    parser.add_argument("--size", choices=("quick", "full"), default="quick")
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS), metavar="TASK")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS), metavar="METHOD")
    parser.add_argument("--seeds", nargs="*", type=int, help="by default, all of each task's")
    parser.add_argument("--again", action="store_true", help="forget the chosen tasks' and methods' results first")
    parser.add_argument("--jobs", type=int, default=2, help="tasks at a time, each on one thread")
    arguments = parser.parse_args()

    parallel = Parallel(arguments.jobs, batch_size=1)
    if arguments.size == "quick":
        names = [name for name in arguments.tasks if TASKS[name].quick]
        if not names or arguments.seeds or arguments.again or arguments.methods != list(METHODS):
            parser.error("the quick size runs our method on the tuning tasks; these options need --size full")
        print(quick.summary(dict(zip(names, parallel(map(delayed(quick.measure), names)), strict=True))))
        return
    parallel(delayed(_run_task)(name, arguments.methods, arguments.seeds, arguments.again) for name in arguments.tasks)
    write_report({name: Store(RESULTS / "bench" / f"{name}.json").read() for name in TASKS})


def _run_task(name: str, methods: Sequence[str], seeds: Sequence[int] | None, again: bool) -> None:
    task, store = TASKS[name], Store(RESULTS / "bench" / f"{name}.json")
    if again:
        store.change(lambda stored: {key: value for key, value in stored.items() if key.split()[0] not in methods})
    for method in methods_for(task):
        if method in methods:
            run_method(store, task, method, [seed for seed in range(task.seeds) if seeds is None or seed in seeds])


if __name__ == "__main__":
    main()
