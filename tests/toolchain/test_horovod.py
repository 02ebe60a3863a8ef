import pytest

from upl_dist import UplError
from upl_dist._toolchain import horovod


def write_program(path, output):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\necho {output}\n")
    path.chmod(0o755)


def test_a_wheel_for_gpus_is_reused_only_with_the_same_cuda_nccl_and_capabilities(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("HOROVOD_CUDA_HOME", str(tmp_path))
    with pytest.raises(UplError, match="needs CUDA's compiler"):
        horovod.install(nccl=True)
    changes = [
        lambda: write_program(tmp_path / "bin/nvcc", "release 12.5"),
        lambda: write_program(tmp_path / "bin/nvcc", "release 12.9"),
        lambda: monkeypatch.setenv("HOROVOD_BUILD_CUDA_CC_LIST", "80"),
        lambda: monkeypatch.setenv("HOROVOD_BUILD_CUDA_CC_LIST", "80,90"),
        lambda: monkeypatch.setenv("HOROVOD_NCCL_INCLUDE", str(tmp_path)),
        lambda: (tmp_path / "nccl.h").write_text("#define NCCL_MINOR 30"),
        lambda: (tmp_path / "nccl.h").write_text("#define NCCL_MINOR 32"),
    ]
    for_gpus, for_cpus = [], set()
    for change in changes:
        change()
        for_gpus.append(horovod.find_build_folder("2.22.0", nccl=True))
        for_cpus.add(horovod.find_build_folder("2.22.0", nccl=False))
    assert len(set(for_gpus)) == len(changes) and len(for_cpus) == 1
    assert horovod.find_build_folder("2.22.0", nccl=True) == for_gpus[-1]


@pytest.mark.slow
def test_a_horovod_that_does_not_load_gives_its_cause(tmp_path, monkeypatch):
    assert horovod.load_elsewhere() == (False, False, 0)
    (tmp_path / "horovod.py").write_text("raise OSError('libnccl.so.2: cannot open')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(UplError, match=r"libnccl\.so\.2.*LD_LIBRARY_PATH"):
        horovod.load_elsewhere()


def test_an_earlier_build_is_flawed_only_where_nccl_is_used(monkeypatch):
    assert horovod.find_flaw(uses_nccl=True) is None
    monkeypatch.setattr(horovod, "_list_patches", lambda: "upl2")
    assert horovod.find_flaw() is None and "wait for ever" in horovod.find_flaw(uses_nccl=True)


def test_more_workers_than_gpus_are_refused_before_any_work(upl, log, tmp_path, monkeypatch):
    write_program(tmp_path / "bin/nvidia-smi", "")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=":")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(horovod, "load_elsewhere", lambda: horovod.Loaded(True, False, gpus=2))
    done = upl("run", log, "--out", tmp_path / "run", "--workers", 3)
    assert done.code == 2 and "has 2 for 3" in done.err and not (tmp_path / "run").exists()
    horovod.require_a_gpu_each(2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    horovod.require_a_gpu_each(3)
