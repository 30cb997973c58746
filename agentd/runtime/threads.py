"""We use no BLAS, and its pool of threads in every process would starve a team."""

import os


def limit_threads() -> None:
    """Call before numpy is imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
