"""`python -m scripts.encoder_bench` measures what is not stored yet, and rewrites docs/photos-and-text.md's tables."""

import argparse

from scripts.encoder_bench.measure import measure_heads, measure_peers, measure_speed
from scripts.encoder_bench.report import write_report
from scripts.process import prepare_process

STEPS = {"peers": measure_peers, "heads": measure_heads, "speed": measure_speed, "report": write_report}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STEPS, default=list(STEPS), help="the steps to run")
    steps = parser.parse_args().only
    prepare_process()
    for step in steps:
        STEPS[step]()
