import sys

import pytest

from tests.support import ROOT, shell


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_without_horovod_and_a_git_url_installs_the_same(tmp_path):
    def run(*command):
        done = shell(*command, cwd=tmp_path, timeout=1200)
        assert done.code == 0, done.err
        return done

    run("git", "clone", ROOT, "clone")
    run(sys.executable, "-m", "venv", "venv")
    pip, upl = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/upl"
    run(pip, "wheel", "--no-deps", "./clone")

    def read_installed():
        [package] = tmp_path.glob("venv/lib/*/site-packages/upl_dist")
        files = (file for file in package.rglob("*") if "__pycache__" not in file.parts)
        return {file: file.read_bytes() for file in [upl, *files] if file.is_file()}

    [wheel] = tmp_path.glob("*.whl")
    run(pip, "install", "--no-compile", wheel)
    assert "\nUPL " in run(upl, "demo", "--out", "demo").out
    assert "upl install-horovod" in shell(upl, "train", tmp_path / "demo", "--workers", 2).err
    from_the_wheel = read_installed()
    run(pip, "uninstall", "--yes", "upl_dist")
    assert not upl.exists()
    run(pip, "install", "--no-compile", f"git+file://{ROOT}")
    assert read_installed() == from_the_wheel
