"""The program of a worker that `launch` starts. Its one argument is the job's scratch folder."""

import json
import signal
import sys
from pathlib import Path

from upl_dist._config import Config
from upl_dist._console import show_log
from upl_dist._errors import explain
from upl_dist._store.folder import Folder
from upl_dist._store.manifest import Plan
from upl_dist._store.run import Run
from upl_dist._training.cluster.orphans import exit_when_stdin_closes


def main(scratch: Path) -> int:
    exit_when_stdin_closes()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The launcher answers Ctrl-C.
    from upl_dist._training.cluster.collectives import PeerLost
    from upl_dist._training.cluster.team import Team
    from upl_dist._training.worker import fit

    job = json.loads((scratch / "job.json").read_text())
    config = Config(**job["config"])
    show_log(job["log_level"])
    team = Team(config.train.threads)
    try:
        with team.watched():
            fit(team, Run(job["run"]), config, Plan(**job["plan"]))
    except Exception as error:
        known = explain(error)
        if known is None:
            error.add_note(f"That was on worker {team.rank}.")
            raise
        text = str(known) if known._agreed or team.size == 1 else f"worker {team.rank}: {known}"
        # Of several workers' errors, one that lost contact with the others says the least.
        name = f"error-{int(isinstance(known, PeerLost))}-{team.rank:05}.json"
        Folder(str(scratch)).write_json(name, {"exit_code": known.exit_code, "message": text})
        return known.exit_code
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
