"""One BLAS thread for each process: our dense products are too small to share out.

This module loads no NumPy, because BLAS reads these variables only when it is loaded.
"""

import os

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def default_to_one_thread() -> None:
    """Leave alone a count that the user has set."""
    for name, count in ONE_THREAD.items():
        os.environ.setdefault(name, count)
