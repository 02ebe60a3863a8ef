"""The program of a worker that `WorkerJob.start` starts."""

import contextlib
import itertools
import logging
import signal
import sys

from upl_dist._base.console import show_log
from upl_dist._base.errors import Interrupted, explain, hide_secrets
from upl_dist._base.garbage import collect_less_often
from upl_dist._base.launcher import is_leader, is_worker, read_launch
from upl_dist._config import Config
from upl_dist._launching.orphans import exit_when_stdin_closes, exit_with_attempt
from upl_dist._launching.worker_job import Cause, Mailbox, WorkerJob
from upl_dist._store.folder import Folder
from upl_dist._store.run import Run


class _Posted(logging.Handler):
    def __init__(self, mailbox: Mailbox) -> None:
        super().__init__()
        self._mailbox, self._numbers = mailbox, itertools.count()

    def emit(self, record: logging.LogRecord) -> None:
        text = hide_secrets(record.getMessage())
        with contextlib.suppress(OSError):
            self._mailbox.post_line(read_launch().rank, next(self._numbers), record.levelno, text)


def main(job: WorkerJob) -> int:
    exit_when_stdin_closes()
    collect_less_often()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The launcher answers Ctrl-C.
    from upl_dist._training.cluster.collectives import PeerLost
    from upl_dist._training.cluster.joining import join
    from upl_dist._training.cluster.process_group import ProcessGroup
    from upl_dist._training.worker import fit

    config, mailbox, rank = Config(**job.config), Mailbox(job.mailbox), read_launch().rank
    show_log(job.log_level)
    if job.is_remote:
        exit_with_attempt(mailbox)
        logger = logging.getLogger("upl_dist")
        logger.handlers = [_Posted(mailbox)]
        logger.setLevel(job.log_level if is_leader() else logging.WARNING)
    try:
        if is_worker():
            join(Folder(mailbox.child("rendezvous")), job.reached_at)
        group = ProcessGroup(config.train.threads or job.threads)
        with group.watch_progress():
            fit(group, Run(job.run), config, job.plan)
    except Exception as error:
        known = explain(error)
        if known is None:
            error.add_note(f"That was on worker {rank}.")
            raise
        text = str(known) if known._agreed or not is_worker() else f"worker {rank}: {known}"
        cause = {PeerLost: Cause.PEER_LOST, Interrupted: Cause.STOPPED}.get(type(known))
        mailbox.post_error(rank, cause or Cause.ERROR, known.exit_code, text)
        return known.exit_code
    return 0


if __name__ == "__main__":
    sys.exit(main(WorkerJob.model_validate_json(sys.stdin.buffer.readline())))
