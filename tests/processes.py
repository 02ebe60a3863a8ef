"""Starts real jobs, and finds their processes by a mark in the environment."""

import contextlib
import subprocess
import tempfile
import time
import uuid

import psutil

from tests.support import ENV


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up after {seconds} s"
        time.sleep(0.002)
    return found


class Job(contextlib.AbstractContextManager):
    def __init__(self, *command, env=None, cwd=None):
        self._mark, self._output = uuid.uuid4().hex, tempfile.TemporaryFile("w+")  # noqa: SIM115
        env = ENV | {"UPL_TEST_JOB": self._mark} | (env or {})
        streams = {"stdin": subprocess.DEVNULL, "stdout": self._output, "stderr": self._output}
        self.process = subprocess.Popen(list(map(str, command)), env=env, cwd=cwd, **streams)

    def __exit__(self, *_):
        for process in self.processes():
            with contextlib.suppress(psutil.Error):
                process.kill()
        self.process.kill()
        self.process.wait()
        self._output.close()

    @property
    def output(self):
        with open(f"/proc/self/fd/{self._output.fileno()}") as file:
            return file.read()

    def processes(self, test=lambda process: True):
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.environ().get("UPL_TEST_JOB") == self._mark and test(process):
                    found.append(process)
        return found

    def until(self, condition):
        def checked():
            assert self.process.poll() is None, f"the job ended early:\n{self.output}"
            return condition()

        return wait_for(checked)

    def ends(self, seconds=60):
        """The exit code, once the job and every process that it started have gone."""
        wait_for(lambda: self.process.poll() is not None and not self.processes(), seconds)
        return self.process.returncode
