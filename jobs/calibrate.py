"""python jobs/calibrate.py RUN [--sample LOG], or with spark-submit. It runs in one process."""

import sys

from upl_dist.cli import main

if __name__ == "__main__":
    main(["calibrate", *sys.argv[1:]])
