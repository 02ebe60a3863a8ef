"""A run's stored figures and its report, which must never pass for those of a later model."""

import contextlib
from collections.abc import Mapping
from typing import Any

from upl_dist._store.folder import Damaged, Folder

REPORT_FILE = "report.html"
_HELD_OUT_FILE, _TEST_FILE = "metrics.json", "test-metrics.json"
_STALE = (
    b'<p class="caution"><strong>This report is stale: the model has changed since. Run '
    b"<code>upl report</code> for a new one.</strong></p>"
)


def store_evaluation(run: Folder, result: Mapping[str, Any]) -> None:
    run.write_json(_TEST_FILE if result["test"] else _HELD_OUT_FILE, result)


def read_evaluation(run: Folder, model: str, on_test: bool = False) -> dict[str, Any] | None:
    """If there is one of the model with this digest. Earlier releases had one file for both."""
    for name in (_TEST_FILE, _HELD_OUT_FILE):
        with contextlib.suppress(Damaged):
            result = run.read_json(name)
            if result.get("model") == model and bool(result["test"]) == on_test:
                return dict(result)
    return None


def outdate_evaluations(run: Folder) -> None:
    """The figures go. The report stays, and says at its top that it is stale."""
    run.remove(_HELD_OUT_FILE)
    run.remove(_TEST_FILE)
    if run.exists(REPORT_FILE) and _STALE not in (page := run.read(REPORT_FILE).to_pybytes()):
        run.write(REPORT_FILE, page.replace(b"<body>", b"<body>" + _STALE, 1))
