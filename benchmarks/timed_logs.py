"""The public logs with times, as tables of user, item and timestamp in order of time."""

import pandas as pd

from benchmarks.bench import Bench


def read_timed_log(bench: Bench, name: str, with_returns: bool = True) -> pd.DataFrame:
    if name == "MovieTweetings":
        path = bench.data("logs/movietweetings.dat")
        rows = pd.read_csv(path, sep="::", engine="python", header=None, usecols=[0, 1, 3])
    elif name == "Globo":
        rows = pd.read_parquet(bench.data("globo/clicks.parquet"))
        rows["timestamp"] //= 1000
    elif name == "Online Retail":
        sales = pd.read_csv(bench.data("online-retail/year.csv.gz"), dtype=str)
        sales = sales if with_returns else sales[sales["Quantity"].astype(int) > 0]
        rows = sales[["CustomerID", "StockCode", "InvoiceDate"]].dropna()
    else:
        sales = pd.read_parquet(bench.data("complete-journey/transactions.parquet"))
        rows = sales[["household_id", "product_id", "transaction_timestamp"]]
    user, item, time = (rows[column] for column in rows)
    if not pd.api.types.is_integer_dtype(time):
        time = pd.to_datetime(time).astype("datetime64[s]").astype("int64")
    table = pd.DataFrame({"user": user.astype(str), "item": item.astype(str), "timestamp": time})
    return table.sort_values("timestamp", kind="stable", ignore_index=True)
