import re
from pathlib import Path

import numpy as np
import pytest

from upl_dist._training.state.huge_pages import allocate_zeros

SETTING = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def advised_bytes():
    regions = re.findall(
        r"^Size: +(\d+).*?^VmFlags:(.*?)$", Path("/proc/self/smaps").read_text(), re.M | re.S
    )
    return sum(1024 * int(size) for size, flags in regions if "hg" in flags.split())


@pytest.mark.skipif(not SETTING.exists(), reason="needs Linux's transparent huge pages")
def test_a_large_table_is_zeros_on_pages_that_may_be_huge():
    before, table = advised_bytes(), allocate_zeros(2**20 + 3, 64)
    assert advised_bytes() - before > 0.9 * 2**28
    assert table.shape == (2**20 + 3, 64) and not np.any(table.numpy())
