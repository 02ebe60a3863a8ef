"""Writes the tutorial's data: a homeware shop's orders, next week's, and its current lists.

python examples/make_shop.py shop
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd

_DEPARTMENTS = {
    "kitchen": ["teapot", "mixing bowl", "bread knife", "saucepan", "spice rack"],
    "garden": ["watering can", "trowel", "plant pot", "bird feeder", "seed tray"],
    "bathroom": ["soap dish", "towel rail", "bath mat", "shaving mirror", "laundry basket"],
    "study": ["desk lamp", "notebook", "pen holder", "bookend", "letter tray"],
    "nursery": ["night light", "toy chest", "cot mobile", "rattle", "growth chart"],
    "pets": ["dog bowl", "cat bed", "lead", "scratching post", "fish tank"],
    "camping": ["lantern", "flask", "folding stool", "tent peg set", "camp stove"],
    "party": ["bunting", "cake stand", "candle set", "punch bowl", "paper garland"],
}
_COLOURS = ["Red", "Blue", "Green", "White", "Black"]
_STYLES = ["vintage", "modern", "rustic", "compact"]
_CUSTOMERS, _LINES = 4000, 70_000
_START, _DAYS, _TEST_DAYS = pd.Timestamp("2025-01-06"), 126, 7
_GUESTS, _RETURNS = 0.03, 0.02


def make_products(rng: np.random.Generator) -> pd.DataFrame:
    """How often the shop shows a product has nothing to do with how much anyone likes it."""
    rows = [
        (number, style, f"{colour} {_STYLES[style]} {thing}")
        for number, things in enumerate(_DEPARTMENTS.values())
        for thing, colour, style in itertools.product(things, _COLOURS, range(len(_STYLES)))
    ]
    products = pd.DataFrame(rows, columns=["department", "style", "Description"])
    products["SKU"] = [f"P{number:04}" for number in rng.permutation(len(products))]
    products["exposure"] = rng.permutation(np.geomspace(1, 0.02, len(products)))
    return products


def make_orders(rng: np.random.Generator, products: pd.DataFrame) -> pd.DataFrame:
    """Each customer favours two departments and a style, and buys only what is shown."""
    departments = rng.integers(len(_DEPARTMENTS), size=(2, _CUSTOMERS, 1))
    styles = rng.integers(len(_STYLES), size=(_CUSTOMERS, 1))
    in_department = (products["department"].to_numpy() == departments).any(axis=0)
    in_style = products["style"].to_numpy() == styles
    appeal = np.where(in_department, 15, 1) * np.where(in_style, 4, 1)
    appeal = appeal * products["exposure"].to_numpy()
    is_bought = rng.random(appeal.shape) < _LINES * appeal / appeal.sum()
    customer, product = is_bought.nonzero()
    seconds = rng.integers(_DAYS * 86_400, size=len(customer))
    return pd.DataFrame(
        {
            "OrderDate": _START + pd.to_timedelta(seconds, "s"),
            "CustomerID": [f"C{number:04}" for number in customer],
            "SKU": products["SKU"].to_numpy()[product],
            "Description": products["Description"].to_numpy()[product],
            "Quantity": rng.geometric(0.8, len(customer)),
        }
    )


def add_guests_and_returns(rng: np.random.Generator, orders: pd.DataFrame) -> pd.DataFrame:
    is_guest = rng.random(len(orders)) < _GUESTS
    orders = orders.assign(CustomerID=orders["CustomerID"].mask(is_guest, ""))
    returns = orders.sample(frac=_RETURNS, random_state=rng)
    returns["OrderDate"] += pd.Timedelta(days=2)
    returns["Quantity"] *= -1
    return pd.concat([orders, returns]).sort_values("OrderDate", kind="stable")


def list_best_sellers(orders: pd.DataFrame) -> pd.DataFrame:
    """What the shop recommends today: the same products to everyone."""
    best = orders["SKU"].value_counts().index[:40]
    customers = orders.loc[orders["CustomerID"] != "", ["CustomerID"]].drop_duplicates()
    return customers.merge(pd.DataFrame({"SKU": best, "rank": range(1, len(best) + 1)}), "cross")


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    orders = add_guests_and_returns(rng, make_orders(rng, make_products(rng)))
    is_past = orders["OrderDate"] < _START + pd.Timedelta(days=_DAYS - _TEST_DAYS)
    tables = {
        "orders.csv": orders[is_past],
        "next_week.csv": orders[~is_past],
        "best_sellers.csv": list_best_sellers(orders[is_past]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / name, index=False)
        print(f"{folder / name}: {len(table):,} rows")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Give the folder to write, as in: python examples/make_shop.py shop")
    main(Path(sys.argv[1]))
