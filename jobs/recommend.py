"""spark-submit jobs/recommend.py RUN --out DIR [--k K] [--recall R] [--allow FILE] [--deny FILE]"""

import sys

from upl_dist.cli import main

if __name__ == "__main__":
    main(["recommend", "--spark", *sys.argv[1:]])
