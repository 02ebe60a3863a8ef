"""The outcome of one check."""

from typing import NamedTuple

from upl_dist._config.schema import PromotionSettings


class Check(NamedTuple):
    name: str
    setting: str
    """The one of `promotion` that has its threshold."""
    value: float | None
    """None if it cannot be measured, which fails nothing."""
    passed: bool
    finding: str


def check_least(
    name: str, limits: PromotionSettings, setting: str, value: float, finding: str
) -> Check:
    return Check(name, setting, value, value >= getattr(limits, setting), finding)


def skip_check(name: str, setting: str, reason: str) -> Check:
    return Check(name, setting, None, True, reason)
