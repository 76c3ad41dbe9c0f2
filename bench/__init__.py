"""Benchmarks. Run each as `python -m bench.NAME` from the repository's root."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
