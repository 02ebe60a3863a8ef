"""How long small commands take."""

import shutil

import numpy as np

from benchmarks.bench import Bench, show, upl


def measure(bench: Bench) -> None:
    run, again = bench.work / "demo", bench.work / "demo-again"
    for folder in (run, again):
        shutil.rmtree(folder, ignore_errors=True)
    rows = [["`upl demo`", f"{upl('demo', '--out', run).seconds:.0f}"]]
    whole = upl("run", run / "demo-clicks.csv", "--out", again)
    starts = whole.stderr.count("Starting Spark.")
    rows.append([f"`upl run` on the demo's log (Spark starts: {starts})", f"{whole.seconds:.0f}"])
    commands = {"--help": ["--help"], "recommend --user": ["recommend", str(run), "--user", "u1"]}
    for name, command in commands.items():
        rows.append(
            [f"`upl {name}`", f"{np.median([upl(*command).seconds for _ in range(5)]):.2f}"]
        )
    show(["command", "seconds"], rows)
