"""The names of all files that any release writes in a run folder. No other is ever deleted."""

import re

_TABLES = (
    r"(items|layers|predictor|sales|sample|text|cells|new)\.arrow",
    r"(users|rows|features|blocks)-\d+\.arrow",
    r"items-\d+-of-\d+\.arrow",
    r"(text|titles)-\d+\.parquet",
    r"encoder\.json",
)
_TABLE = f"({'|'.join(_TABLES)})"
_CHECKPOINT_RECORD = r"(state|latest|loss|search|temperatures|validation-model)\.json"
_IN_FOLDERS = {
    "manifests": r"(prepare|features|relevance|pairs|train|calibrate|additions)\.json",
    "items": r"items\.parquet",
    **dict.fromkeys(("users", "clicks", "repeats"), r"bucket-\d+\.parquet"),
    "pairs": r"bucket-\d+-\d+\.parquet",
    **dict.fromkeys(("titles", "features"), _TABLE),
    **dict.fromkeys(("relevance", "calibration", "additions"), rf"\d+/{_TABLE}"),
    "model": rf"\d+(-judged)?/({_TABLE}|indexes/\w+-\d+-\w+-\w+\.faiss)",
    "checkpoints": rf"(relevance|train)/([^/]+/)*({_TABLE}|{_CHECKPOINT_RECORD})",
    "tensorboard": r"[^/]+/events\.out\.tfevents\.\d+",
}
_AT_THE_TOP = (
    r"(run|pointers|metrics|test-metrics|warnings)\.json",
    r"report\.html",
    r"(frame|catalogue)\.parquet",
    r"demo-clicks\.csv",
    r"\.(lock|lease(\.\w+)?)",
    r"\.(scratch|rendezvous-\w+)/.+",
)
_OURS = re.compile(
    "|".join([*_AT_THE_TOP, *(f"{folder}/{files}" for folder, files in _IN_FOLDERS.items())])
)
_DRAFT = re.compile(r"(?:^|(?<=/))\.([^/]+)\.(?:[0-9a-f]{32}|old)$")


def is_file_of_run(name: str) -> bool:
    """The name is relative to the run. A draft counts as the file that it was to become."""
    return bool(_OURS.fullmatch(name) or _OURS.fullmatch(_DRAFT.sub(r"\1", name)))


def is_reserved_for_run(name: str) -> bool:
    return is_file_of_run(name) or name.partition("/")[0] in _IN_FOLDERS
