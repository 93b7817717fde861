"""What `oedisi run` starts, in the component's folder of a build."""

import logging
import sys
from pathlib import Path

from helics_mase.errors import MaseError
from helics_mase.threads import default_to_one_thread


def main() -> int:
    default_to_one_thread()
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
