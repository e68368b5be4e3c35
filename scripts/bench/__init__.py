"""One run of Auto-Modeling against a sweep, and the other ways to regularise. See docs/benchmarks.md."""
