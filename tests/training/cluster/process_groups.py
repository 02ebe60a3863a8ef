"""Several stages in one process group, which saves starting its workers again."""

import json
import shutil
import sys
from pathlib import Path

from tests.support import HOROVODRUN, shell

IN_TURN = """
import json, sys
from upl_dist._config import override
from upl_dist._store.run import Run
from upl_dist._training.cluster.process_group import ProcessGroup
from upl_dist._training.worker import fit

group = ProcessGroup(1)
for folder, stage, changes in json.loads(sys.argv[1]):
    run = Run.open(folder)
    config = override(run.config(), changes)
    fit(group, run, config, run.plan(stage, config))
"""


_AS_OUR_WORKERS = "from upl_dist._base.garbage import collect_less_often; collect_less_often()\n"


def fit_all(workers, jobs, first=""):
    program = _AS_OUR_WORKERS + first + IN_TURN
    done = shell(*HOROVODRUN, "-np", workers, sys.executable, "-c", program, json.dumps(jobs))
    assert done.code == 0, done.err


def copy(run, name):
    return str(shutil.copytree(run.uri, Path(run.uri).with_name(name)))
