"""The saved steps, replayed by JAX in an environment that has neither TensorFlow nor us."""

import venv

import numpy as np
import pytest

from benchmarks.gpu import replay
from benchmarks.gpu.saved_steps import save_steps
from tests.support import retrain, shell


@pytest.mark.slow
def test_a_replay_has_tensorflows_results_on_larger_tables_and_notices_others(run, tmp_path):
    def run_replay(path):
        options = ["--rows", 1, 50_000, "--seconds", 0]
        return shell(python, "-I", replay.__file__, path, *options)

    venv.create(tmp_path / "venv", with_pip=True)
    python = tmp_path / "venv/bin/python"
    done = shell(python, "-m", "pip", "install", "--no-compile", "jax>=0.10.2,<0.11")
    assert done.code == 0, done.err
    retrain(run, {"train.loss": "softmax"})
    save_steps(run, tmp_path / "steps.npz", [256])
    done = run_replay(tmp_path / "steps.npz")
    assert done.code == 0, done.out + done.err
    assert done.out.count("| ranker |") == done.out.count("| relevance model |") == 2

    saved = dict(np.load(tmp_path / "steps.npz"))
    changed = {name: 1.05 * saved[name] for name in saved if name.startswith("train-256-change")}
    np.savez(tmp_path / "other.npz", **saved | changed)
    done = run_replay(tmp_path / "other.npz")
    assert done.code == 1 and done.out.count("WRONG") == 2
