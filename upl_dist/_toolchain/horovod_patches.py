"""What Horovod's last release, of 2023, needs for today's TensorFlow, compilers and clusters."""

from pathlib import Path

_STREAM_DECLARED = "GpuStreamHandle AsGpuStreamValue(Stream* stream);"
_STREAM_DEFINED = """static GpuStreamHandle AsGpuStreamValue(Stream* stream) {
  return static_cast<GpuStreamHandle>(stream->platform_specific_handle().stream);
}"""
_LOOP = "while (RunLoopOnce(state))\n      ;\n  } catch (const std::exception& ex) {"
_WATCHED_LOOP = """while (RunLoopOnce(state))
      ++upl_cycles;
  } catch (const std::exception& ex) {
#if HAVE_NCCL
    nccl_context.elastic = local_nccl_context.elastic = cross_nccl_context.elastic = true;
#endif"""


def patch(tree: Path, tensorflow: str) -> None:
    _patch_for_compilers(tree)
    _patch_for_tensorflow(tree, tensorflow)
    _bind_the_chosen_interface(tree)
    _watch_the_background_loop(tree)


def _replace(path: Path, old: str, new: str) -> None:
    """The last place that has the old text."""
    before, found, after = path.read_text().rpartition(old)
    assert found, f"{path.name} lacks {old!r}"
    path.write_text(before + new + after)


def _prepend(path: Path, line: str) -> None:
    path.write_text(f"{line}\n{path.read_text()}")


def _patch_for_compilers(tree: Path) -> None:
    # Newer compilers no longer include these by way of other headers.
    _prepend(tree / "horovod/common/common.h", "#include <stdexcept>")
    _prepend(tree / "horovod/common/group_table.h", "#include <string>")
    # Debug information only makes the build slower and the wheel larger.
    flags = ' "-O3" CMAKE_CXX_FLAGS_RELWITHDEBINFO'
    _replace(tree / "CMakeLists.txt", f'REPLACE "-O2"{flags}', f'REPLACE "-O2 -g"{flags}')


def _patch_for_tensorflow(tree: Path, tensorflow: str) -> None:
    release = tuple(map(int, tensorflow.split(".")[:2]))
    if release != (2, 15):
        # Optional XLA ops for GPUs, whose headers other releases have elsewhere.
        (tree / "horovod/tensorflow/xla_mpi_ops.cc").write_text("")
    if release > (2, 15):
        # TensorFlow no longer exports the function that gives an op's CUDA stream.
        ops, comment = tree / "horovod/tensorflow/mpi_ops.cc", "// Forward declaration of AsGpu"
        _replace(ops, _STREAM_DECLARED, _STREAM_DEFINED)
        _replace(ops, comment, f'#include "xla/stream_executor/stream.h"\n{comment}')


def _bind_the_chosen_interface(tree: Path) -> None:
    """Collectives run in a process set, whose context was never told which interface to bind."""
    line = "device_attr.iface = gloo_iface_;"
    told = f"gloo_iface_ = global_context.gloo_iface_; {line}"
    _replace(tree / "horovod/common/gloo/gloo_context.cc", line, told)


def _watch_the_background_loop(tree: Path) -> None:
    """Each cycle of it hears from every worker, so their count tells our watchdog that all live.

    When the loop loses a worker, NCCL is aborted, as in Horovod's elastic mode. An orderly end
    would wait for the lost one.
    """
    path = tree / "horovod/common/operations.cc"
    _prepend(path, "#include <atomic>\nstatic std::atomic<int> upl_cycles{0};")
    _replace(path, _LOOP, _WATCHED_LOOP)
    _replace(path, 'extern "C" {', 'extern "C" {\nint horovod_upl_cycles() { return upl_cycles; }')
