"""How the paper's experiment turns ratings of 1 to 5 stars into clicks."""

from upl_dist._method import Array


def grade(stars: Array, as_written: bool) -> Array:
    """g(r) as the paper's text has it, or as the program that made its tables does."""
    return (2.0**stars - 1) / 31 if as_written else (2.0 ** (stars - 1) - 1) / 15


def click_chance(stars: Array, as_written: bool) -> Array:
    return 0.1 + 0.9 * grade(stars, as_written)
