"""horovodrun -np N python jobs/train.py RUN [--config FILE.yaml] [--set KEY=VALUE]"""

import sys

from upl_dist.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
