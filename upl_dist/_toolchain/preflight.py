"""What `make` runs before there is an environment. It must start on any Python 3."""

import os
import sys

if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(
            "MISSING  Python: 3.11 to 3.13 is needed. Install it: sudo apt-get install python3.11 "
            "python3.11-venv. Then run: make PYTHON=python3.11"
        )
    sys.path[0] = os.getcwd()
    from upl_dist._toolchain.checks import check_system

    sys.exit("\n".join(str(check) for check in check_system() if check.fix) or None)
