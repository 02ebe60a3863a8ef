"""A standalone Spark cluster on loopback: a master, and two workers with a named GPU each."""

import contextlib
import json
import re
import sys
from pathlib import Path

from tests.processes import Job
from tests.support import JVM_OPTIONS, ROOT

GPUS = ("3", "5")


class Standalone(contextlib.ExitStack):
    def __init__(self, folder, home=None, env=None):
        super().__init__()
        if not home:
            import pyspark

            home = Path(pyspark.__file__).parent
        self._folder, self._home = folder, home
        self._env = {
            "SPARK_HOME": str(home),
            "SPARK_LOCAL_IP": "127.0.0.1",
            "SPARK_DAEMON_MEMORY": "256m",
            "PYSPARK_PYTHON": sys.executable,
            "JAVA_TOOL_OPTIONS": JVM_OPTIONS,
            **(env or {}),
        }

    def __enter__(self):
        with contextlib.ExitStack() as failing:
            failing.push(super().__enter__())
            options = {"SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}
            master = self._daemon("master.Master", [], options)
            self.url = master.until(lambda: re.search(r"spark://[\d.]+:\d+", master.output))[0]
            self.workers = [self._worker(gpu) for gpu in GPUS]
            master.until(lambda: master.output.count("Registering worker") == len(GPUS))
            failing.pop_all()
        return self

    def submit(self, script, *arguments, settings=None, options=()):
        settings = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": 2} | (
            settings or {}
        )
        given = [word for pair in settings.items() for word in ("--conf", "{}={}".format(*pair))]
        submit = [self._home / "bin/spark-submit", "--master", self.url, *given, *options]
        return Job(*submit, ROOT / script, *arguments, env=self._env, cwd=self._folder)

    def processes(self, word, workers=None):
        """Those of the Spark workers whose command has that word."""
        return [
            process
            for worker in workers or self.workers
            for process in worker.processes(
                lambda p: any(word in argument for argument in p.cmdline())
            )
        ]

    def _worker(self, gpu):
        resources = self._folder / f"gpu-{gpu}.json"
        name = {"componentName": "spark.worker", "resourceName": "gpu"}
        resources.write_text(json.dumps([{"id": name, "addresses": [gpu]}]))
        options = f"-Dspark.worker.resource.gpu.amount=1 -Dspark.worker.resourcesFile={resources}"
        arguments = ["--cores", 2, "--memory", "2g", "--work-dir", self._folder / gpu, self.url]
        return self._daemon("worker.Worker", arguments, {"SPARK_WORKER_OPTS": options})

    def _daemon(self, name, arguments, env):
        start = ["timeout", 1500, self._home / "bin/spark-class", f"org.apache.spark.deploy.{name}"]
        anywhere = ["--host", "127.0.0.1", "--port", 0, "--webui-port", 0]
        return self.enter_context(Job(*start, *anywhere, *arguments, env=self._env | env))
