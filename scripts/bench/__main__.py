"""Run what is still missing of the benchmark, then write its table and figure."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from joblib import Parallel, delayed

from scripts.bench.report import write_report
from scripts.bench.search import METHODS, methods_for, run_method
from scripts.bench.tasks import TASKS, Task
from scripts.store import DOCS, RESULTS, ROOT, Store


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.bench", description=__doc__)
    parser.add_argument("--size", choices=("quick", "full"), default="quick")
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS), metavar="TASK")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS), metavar="METHOD")
    parser.add_argument("--again", action="store_true", help="forget the chosen tasks' and methods' results first")
    parser.add_argument("--jobs", type=int, default=2, help="tasks at a time, each on one thread")
    arguments = parser.parse_args()

    full = arguments.size == "full"
    tasks = {name: task if full else task.quick() for name, task in TASKS.items()}
    folder = RESULTS / "bench" if full else ROOT / "runs" / "bench-quick"
    Parallel(arguments.jobs, batch_size=1)(
        delayed(_run_task)(folder / f"{name}.json", tasks[name], arguments.methods, arguments.again)
        for name in arguments.tasks
    )

    results = {name: Store(folder / f"{name}.json").read() for name in tasks}
    print("Wrote", write_report(tasks, results, DOCS if full else folder))


def _run_task(path: Path, task: Task, methods: Sequence[str], again: bool) -> None:
    store = Store(path)
    if again:
        store.change(lambda stored: {key: value for key, value in stored.items() if key.split()[0] not in methods})
    for method in methods_for(task):
        if method in methods:
            run_method(store, task, method)


if __name__ == "__main__":
    main()
