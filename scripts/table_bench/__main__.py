"""`python -m scripts.table_bench` measures what is not stored yet, and rewrites the tables of docs/tables.md."""

from scripts.process import run_steps
from scripts.table_bench.accuracy import measure_accuracy
from scripts.table_bench.kinds import measure_kinds
from scripts.table_bench.peers import measure_peers
from scripts.table_bench.report import write_report
from scripts.table_bench.shift import measure_shift
from scripts.table_bench.speed import measure_speed

STEPS = {
    "peers": measure_peers,
    "accuracy": measure_accuracy,
    "kinds": measure_kinds,
    "shift": measure_shift,
    "speed": measure_speed,
    "report": write_report,
}

if __name__ == "__main__":
    run_steps(STEPS, __doc__)
