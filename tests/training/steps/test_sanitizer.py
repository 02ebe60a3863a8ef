import sys

import pytest

from tests.support import shell

PROGRAM = """
import numpy as np, tensorflow as tf
from upl_dist._training.steps.compiling import load_op

rng, refused = np.random.default_rng(0), 0
for width, items in ((3, 9), (17, 5000), (64, 200_000)):
    tables = [tf.Variable(tf.ones([n, w]) / 9) for n in (7, items) for w in (width, 1)]
    constants, theta = tf.Variable(tf.ones([items, 3])), tf.Variable(tf.ones(items) / 2)
    for loss in ("pairwise", "squared", "log", "likelihood"):
        for rows, last in ((0, 0), (1, 0), (1001, items - 1), (9, items), (9, -1)):
            u, i, j = rng.integers([[7], [items], [items]], size=(3, rows), dtype=np.int32)
            i[-1:] = j[:1] = last
            try:
                load_op().upl_train(
                    *(table.handle for table in tables), u, i, j, tf.ones(rows),
                    constants.handle, loss=loss, biases=loss != "pairwise",
                    rate=0.1, l2=0.1, scale=1, floor=-1,
                )
            except tf.errors.InvalidArgumentError:
                refused += 1
    for soft, shared, narrow, batch in ((True, 1, 0, 1), (True, 37, 5, 50), (False, 256, 32, 384)):
        gamma = tf.Variable(tf.ones([items, narrow]))
        for rows, last in ((0, 0), (1, 0), (1001, items - 1), (9, items)):
            u, i, j = rng.integers([[2], [0], [0]], [[7], [items], [items]], (3, rows), np.int32)
            drawn = rng.integers(items, size=(-(-rows // batch), shared), dtype=np.int32)
            drawn[-1:, -1] = last
            try:
                load_op().upl_train_shared(
                    *(table.handle for table in tables), u, i, j, tf.ones(rows),
                    tf.ones(rows), drawn, drawn, tf.ones(drawn.shape), 2,
                    [0, 0, 1, 2, 3, 40], list(range(40)),
                    tf.ones([5, narrow]), 0.1, gamma.handle, theta.handle,
                    softmax=soft, catalogue=items, batch=batch,
                    l2=0.1 * (not soft), scale=1, length=2 * soft, exposure_floor=0.1 * soft,
                )
            except tf.errors.InvalidArgumentError:
                refused += 1
    for count, last in ((0, 0), (1, 0), (1001, items - 1), (9, items)):
        rows = np.sort(rng.integers(items, size=count))
        rows[-1:] = last
        handles = [table.handle for table in (*tables[2:], *map(tf.Variable, tables[2:]))]
        for call in (
            lambda: load_op().upl_changes(*handles, rows),
            lambda: load_op().upl_apply(*handles, rows, tf.ones([count, width + 2]), length=2),
        ):
            try:
                call()
            except tf.errors.InvalidArgumentError:
                refused += 1
print(refused)
"""


@pytest.mark.slow
def test_the_fused_op_is_clean_under_address_sanitizer(tmp_path):
    runtimes = [
        shell("g++", f"-print-file-name={name}").out.strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    env = {
        "UPL_CACHE_DIR": str(tmp_path),
        "UPL_CXXFLAGS": "-fsanitize=address -O1",
        "ASAN_OPTIONS": "detect_leaks=0:alloc_dealloc_mismatch=0",
    }
    assert (
        shell(
            sys.executable,
            "-c",
            "from upl_dist._training.steps.compiling import _find_library; _find_library()",
            env=env,
        ).code
        == 0
    )
    done = shell(sys.executable, "-c", PROGRAM, env=env | {"LD_PRELOAD": " ".join(runtimes)})
    assert (done.code, done.out) == (0, "39\n"), done.err
    [library] = tmp_path.glob("*.so")
    assert b"__asan_report" in library.read_bytes()
