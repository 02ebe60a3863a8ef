"""spark-submit jobs/prepare.py LOG --out RUN [--config FILE.yaml] [--set KEY=VALUE]"""

import sys

from upl_dist.cli import main

if __name__ == "__main__":
    main(["prepare", *sys.argv[1:]])
