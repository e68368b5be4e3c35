"""`python -m scripts.encoder_bench` measures what is not stored yet, and rewrites docs/photos-and-text.md's tables."""

from scripts.encoder_bench.measure import measure_heads, measure_peers, measure_speed
from scripts.encoder_bench.report import write_report
from scripts.process import run_steps

STEPS = {"peers": measure_peers, "heads": measure_heads, "speed": measure_speed, "report": write_report}

if __name__ == "__main__":
    run_steps(STEPS, __doc__)
