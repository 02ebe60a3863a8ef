"""The `input` settings: how to read a log, and which of its rows are clicks."""

from pydantic import Field

from upl_dist._config.section import Section


class InputSettings(Section):
    user: int | str | None = None
    """The user column: its name, or its position from 1. Found by name when unset."""
    item: int | str | None = None
    """The item column: its name, or its position from 1. Found by name when unset."""
    min_user_clicks: int = Field(default=1, ge=1)
    """Drop users with fewer distinct clicked items."""
    min_item_clicks: int = Field(default=1, ge=1)
    """Drop items that fewer distinct users clicked."""
