import sys

import pytest

from tests.support import ROOT, shell


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_and_from_a_git_url_without_horovod(tmp_path):
    def run(*command):
        done = shell(*command, cwd=tmp_path, timeout=1200)
        assert done.code == 0, done.err
        return done

    run("git", "clone", ROOT, "clone")
    run(sys.executable, "-m", "venv", "venv")
    pip, upl = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/upl"
    run(pip, "wheel", "--no-deps", "./clone")
    for number, source in enumerate([*tmp_path.glob("*.whl"), f"git+file://{ROOT}"]):
        run(pip, "install", "--no-compile", source)
        assert "\nUPL " in run(upl, "demo", "--out", f"demo-{number}").out
        assert "upl install-horovod" in shell(upl, "train", tmp_path / "demo-0", "--workers", 2).err
        run(pip, "uninstall", "--yes", "upl_dist")
    assert number == 1
