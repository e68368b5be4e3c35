import os

# Before NumPy loads, and for every process that the tests start. Or two workers' threads would fight over two cores.
os.environ["OMP_NUM_THREADS"] = "1"
