"""What `oedisi run` starts, in the component's folder of a build."""

import logging
import os
import sys
from pathlib import Path

from helics_mase.errors import MaseError


def main() -> int:
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy loads; federates share the cores
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    logging.captureWarnings(True)
    try:
        from helics import HelicsException

        from helics_mase.oedisi.federate import run
    except ImportError as error:
        logging.error("%s; install the extra: pip install 'oedisi>=3.0.2,<4'", error)
        return 2
    try:
        run(Path())
    except (MaseError, HelicsException) as error:
        logging.error("%s", error)
        return getattr(error, "exit_status", 1)
    return 0


if __name__ == "__main__":
    sys.exit(main())
