"""Sets of packages that cannot work. pip is kept from them, but a cluster may have one anyway."""

import os
import shutil
import sys
from importlib import metadata

import pytest
from packaging.requirements import Requirement

from tests.support import shell
from upl_dist._base.errors import UplError, explain
from upl_dist._spark.session.opening import shorten_error
from upl_dist._toolchain import horovod

WITH_OLD_ARROW = """
import sys, pyarrow
from upl_dist.cli import main

pyarrow.__version__ = "3.0.0"
main(sys.argv[1:])
"""


def admits(python, package, version):
    return all(
        version in needed.specifier
        for needed in map(Requirement, metadata.requires("upl_dist"))
        if needed.name == package
        and (not needed.marker or needed.marker.evaluate({"python_version": python, "extra": ""}))
    )


@pytest.mark.parametrize("python", ["3.11", "3.12"])
def test_pip_is_kept_from_them(python):
    assert not (admits(python, "numpy", "1.26.4") and admits(python, "pyarrow", "26.0.0"))
    assert not (admits(python, "pyspark", "4.3.0") and admits(python, "pyarrow", "17.0.0"))
    assert not (admits(python, "tensorflow", "2.22.1") and admits(python, "numpy", "2.6.0"))
    assert admits(python, "pyarrow", "18.0.0")


@pytest.mark.slow
def test_an_arrow_too_old_for_spark_is_not_worth_a_retry(log, tmp_path):
    done = shell(sys.executable, "-c", WITH_OLD_ARROW, "prepare", log, "--out", tmp_path / "run")
    assert done.code == 2 and "must be installed" in done.err and "Traceback" not in done.err


def test_a_package_that_refuses_to_load_is_not_worth_a_retry(tmp_path):
    refusal = "pyarrow requires NumPy 2.0 or newer, found 1.26.4"
    (tmp_path / "pyarrow.py").write_text(f"raise ImportError({refusal!r})")
    done = shell("upl", "status", tmp_path, env={"PYTHONPATH": str(tmp_path)})
    assert done.code == 2 and refusal in done.err and "Traceback" not in done.err
    on_an_executor = shorten_error(f"Traceback (most recent call last):\nImportError: {refusal}")
    assert on_an_executor.exit_code == 2 and refusal in str(on_an_executor)


@pytest.fixture
def broken_tensorflow(tmp_path, monkeypatch):
    """As TensorFlow 2.22 is with NumPy 2.6. It gives the words that name the cause."""
    (tmp_path / "packages").mkdir()
    (tmp_path / "packages/tensorflow.py").write_text("len._tf_api_names = []")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "packages"))
    return "tensorflow does not load"


def test_a_package_that_crashes_as_it_loads_is_not_worth_a_retry(
    broken_tensorflow, trained, tmp_path
):
    shutil.copytree(trained.uri, tmp_path / "run")
    environment = {"PYTHONPATH": os.environ["PYTHONPATH"]}
    done = shell("upl", "train", tmp_path / "run", "--force", env=environment)
    assert done.code == 2 and broken_tensorflow in done.err and "_tf_api_names" in done.err
    assert "Traceback" not in done.err


def test_a_fault_of_a_package_that_has_loaded_keeps_its_trace():
    with pytest.raises(ValueError) as raised:
        Requirement("no requirement")
    assert explain(raised.value) is None


def test_the_doctor_and_horovods_build_name_such_a_package(
    broken_tensorflow, upl, tmp_path, monkeypatch
):
    done = upl("doctor")
    assert done.code == 1 and broken_tensorflow in done.out
    monkeypatch.setenv("UPL_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(horovod, "is_ready", lambda: False)
    with pytest.raises(UplError, match=broken_tensorflow):
        horovod.install()
