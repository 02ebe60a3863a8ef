import os
import shutil
from pathlib import Path

import pytest

from tests.spark.standalone import Standalone
from tests.support import ENV, QUICK, sets, shell
from upl_dist._training.steps import compiling

COMPILERS = ("g++", "gcc", "c++", "cc", "clang", "cmake", "make", "as", "ld")


@pytest.mark.parametrize(
    ("name", "said"), [("env.tar", "NAME.tar.gz"), ("nowhere/env.tgz", "in none that exists")]
)
def test_an_archive_that_cannot_be_written_is_refused_first(upl, tmp_path, name, said):
    done = upl("pack", tmp_path / name)
    assert done.code == 2 and said in done.err


@pytest.mark.skipif(not compiling._IS_X86, reason="other processors have one build")
def test_a_processor_gets_no_build_that_it_cannot_run(tmp_path, monkeypatch):
    (tmp_path / "lib/upl_dist").mkdir(parents=True)
    for level in compiling._LEVELS:
        (tmp_path / "lib/upl_dist" / compiling._name_portable_build(level)).touch()
    monkeypatch.setattr("sys.prefix", str(tmp_path))
    for flags, wanted in (("avx avx2 fma", "-avx2-fma.so"), ("avx avx2 fma4", "-avx.so")):
        monkeypatch.setattr(
            compiling, "_describe_processor", lambda flags=flags: f"flags : sse2 {flags}"
        )
        assert compiling._find_library().name.endswith(wanted)


@pytest.fixture
def roomy(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)  # It has held several copies of TensorFlow.


@pytest.mark.slow
def test_executors_without_a_compiler_train_on_the_fused_op_from_an_archive(run, log, roomy):
    done = shell("upl", "pack", roomy / "env.tar.gz", timeout=1200)
    assert done.code == 0, done.err
    (roomy / "tools").mkdir()
    for tool in Path("/usr/bin").iterdir():
        if not any(tool.name.endswith(f"-{n}") or tool.name.split("-")[0] == n for n in COMPILERS):
            (roomy / "tools" / tool.name).symlink_to(tool)
    java = Path(shutil.which("java")).resolve().parents[1]
    bare = {"PATH": str(roomy / "tools"), "JAVA_HOME": str(java)}
    bare["UPL_CACHE_DIR"] = str(roomy / "cache")
    assert not any(shutil.which(name, path=bare["PATH"]) for name in COMPILERS)

    spark = {"spark.pyspark.python": "./env/bin/python", "spark.cores.max": 2}
    spark |= {"spark.pyspark.driver.python": shutil.which("python", path=ENV["PATH"])}
    spark |= {"spark.executor.cores": 2, "spark.scheduler.maxRegisteredResourcesWaitingTime": "5m"}
    arguments = [log, "--out", run, "--workers", 2, *sets(QUICK | {"pairs.explain": True})]
    arguments += ["--set", "train.dim=8"]
    with Standalone(roomy, env=bare) as cluster:
        archives = ["--archives", f"{roomy}/env.tar.gz#env"]
        with cluster.submit("jobs/run.py", *arguments, settings=spark, options=archives) as job:
            assert job.ends(600) == 0, job.output
    summary = run.completed("train").summary
    assert (summary.step, summary.workers, summary.config["train"]["dim"]) == ("fused", 2, 8)
    assert not (roomy / "cache").exists()

    # As in an image: its own scripts run, with its own copy of the package.
    bare["PYTHONPATH"] = ""
    [unpacked] = roomy.glob("*/app-*/*/env")
    done = shell(unpacked / "bin/upl", "doctor", env=bare, cwd=roomy)
    assert done.code == 0 and "MISSING" not in done.out, done.out + done.err
    where = ["-c", "import upl_dist; print(upl_dist.__file__)"]
    assert shell(unpacked / "bin/python", *where, env=bare, cwd=roomy).out.startswith(
        os.fspath(unpacked)
    )
