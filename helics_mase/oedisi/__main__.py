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
        from helics_mase.oedisi.federate import run

        run(Path())
    except ImportError as error:
        logging.error("%s; install the extra: pip install 'oedisi>=3.0.2,<4'", error)
        return 2
    except MaseError as error:
        logging.error("%s", error)
        return error.exit_status
    return 0


if __name__ == "__main__":
    sys.exit(main())
