"""Bytes and seconds of an epoch on 5 million items."""

from benchmarks.bench import Bench, show, upl

_ITEMS = 5_000_000
_WHOLE_TABLE = _ITEMS * 4 * (64 + 2)  # A vector, its accumulator and the square of its change.


def measure(bench: Bench) -> None:
    run, rows = bench.catalogue(_ITEMS, 10_000_000), []
    for workers, items in ((1, "replicated"), (2, "replicated"), (2, "sharded")):
        settings = {"train.items": items, "train.threads": 1, "train.epochs": 2}
        cost = upl("train", run, "--force", "--workers", workers, settings=settings)
        last = run.completed("train").summary.history[-1]
        sent, rounds = last.bytes_per_round, last.rounds
        traffic = [f"{sent / 1e6:.0f}", f"{sent / _WHOLE_TABLE:.3f}", f"{sent * rounds / 1e9:.1f}"]
        costs = [f"{last.seconds:.0f}", f"{cost.megabytes:.0f}", f"{last.validation:.4f}"]
        rows.append([f"{workers}, {items}", rounds, *traffic, *costs])
    header = ["workers", "rounds", "MB a round", "of the whole table", "GB an epoch"]
    show([*header, "seconds an epoch", "peak MB", "validation"], rows)
    print(f"\n{last.pairs:,} stored pairs; prepare took {run.completed('prepare').seconds:.0f} s.")
