"""spark-submit jobs/run.py LOG --out RUN [--workers N] [--candidates DIR] [--config FILE.yaml]"""

import sys

from upl_dist.cli import main

if __name__ == "__main__":
    main(["run", "--spark", *sys.argv[1:]])
