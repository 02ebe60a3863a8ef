"""spark-submit jobs/promote.py --undo --to POINTER"""

import sys

from upl_dist.cli import main

if __name__ == "__main__":
    main(["promote", *sys.argv[1:]])
