"""What all three programs start from. It imports nothing heavy, so `--help` can use it."""

import os

JOIN_SECONDS = 120
PATIENCE_SECONDS = 60


def limit_threads() -> None:
    """Call before numpy is imported. We use no BLAS, and a pool in every process starves a team."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
