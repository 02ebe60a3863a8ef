"""horovodrun -np N python jobs/relevance.py RUN [--config FILE.yaml] [--set KEY=VALUE]"""

import sys

from upl_dist.cli import main

if __name__ == "__main__":
    main(["relevance", *sys.argv[1:]])
