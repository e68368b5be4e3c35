"""Run the GPU tests and the step benchmark, and print a short table to send to the project."""

import platform
import subprocess
import sys

import lightning
import torch

from scripts.process import prepare_process
from scripts.speed import MODELS, cost_table, step_costs
from scripts.store import ROOT
from scripts.tables import table


def main() -> int:
    if not torch.cuda.is_available():
        why = "check the driver" if torch.version.cuda else "this build of torch has no CUDA support"
        print(f"There is no GPU here that torch {torch.__version__} can use, so nothing was checked: {why}.")
        return 1
    command = [sys.executable, "-m", "pytest", "-q", "-k", "gpu", "tests"]
    tests = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    if tests.returncode:
        print(tests.stdout, tests.stderr)
    versions = f"torch {torch.__version__}, CUDA {torch.version.cuda}, Lightning {lightning.__version__}"
    lines = [["Software", f"{versions}, Python {platform.python_version()}"], ["Tests", tests.stdout.splitlines()[-1]]]
    print(table(["GPU", torch.cuda.get_device_name()], lines), end="\n\n", flush=True)
    prepare_process()
    print(cost_table({name: step_costs(name, 7, "cuda") for name in MODELS}))
    return tests.returncode


if __name__ == "__main__":
    sys.exit(main())
