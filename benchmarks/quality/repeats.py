"""All purchases of two shops' last 5% of rows, for users seen before, beside their most bought."""

from pathlib import Path

from benchmarks.bench import Bench, show
from benchmarks.timed_logs import read_timed_log
from upl_dist._config import Config, override
from upl_dist._evaluation.evaluate import evaluate

_SHOPS = ("Online Retail", "Complete Journey")
_RECALL = "recall@20"


def measure(bench: Bench) -> None:
    rows = []
    for name in _SHOPS:
        past, future = split_purchases(bench, name)
        for method in ("upl", "bpr"):
            results = {}
            for repeats in ("keep", "merge"):
                # On one thread, the two differ by that setting alone.
                changes = {"method": method, "input.repeats": repeats, "train.threads": 1}
                config = override(Config(), changes)
                run = bench.pipeline.run_all(
                    past, bench.work / f"{name}-{method}-{repeats}", config
                )
                results[repeats] = evaluate(run, config, str(future))
            kept, kinds = results["keep"], results["keep"]["kinds"]
            ours, most_bought = kept["metrics"]["all"][_RECALL], kept["most_bought"][_RECALL]
            others = (
                most_bought,
                kept["lately_popular"][_RECALL],
                kinds["repeats"]["model"],
                kinds["first_purchases"]["model"],
                kinds["first_purchases"]["asked_for_alone"],
                results["merge"]["metrics"]["all"][_RECALL],
            )
            cells = f"{ours:.3f} ({ours / most_bought:.2f}×)", *(f"{one:.3f}" for one in others)
            rows.append([f"{name}, {method.upper()}", *cells])
    header = ["Recall@20", "all purchases", "most bought", "lately popular", "repeats"]
    show([*header, "first purchases", "those asked for alone", "those under `merge`"], rows)


def split_purchases(bench: Bench, name: str) -> tuple[Path, Path]:
    past, future = (bench.work / f"{name}-{part}.parquet" for part in ("bought", "bought-next"))
    if not future.exists():
        rows = read_timed_log(bench, name, with_returns=False)
        is_later = rows["timestamp"] > rows["timestamp"].quantile(0.95)
        rows[~is_later].to_parquet(past, index=False)
        rows[is_later & rows["user"].isin(rows["user"][~is_later])].to_parquet(future, index=False)
    return past, future
