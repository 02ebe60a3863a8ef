"""Traffic and quality as Horovod workers of one thread are added."""

from benchmarks.bench import Bench, show
from upl_dist._config import changed
from upl_dist._evaluation.evaluate import evaluate
from upl_dist._training.cluster.launch import launch


def measure(bench: Bench) -> None:
    run, rows = bench.yelp(), []
    config = changed(run.config(), {"train.threads": 1, "evaluation.rare_item_clicks": 20})
    for workers in (1, 2, 4, 8):
        launch(workers, run, config, run.plan("train", config, workers))
        history = run.completed("train").summary["history"]
        overall, tail = (
            evaluate(run, config, bench.data(f"yelp2018/{file}"))["metrics"][subset]["recall@20"]
            for file, subset in (("test_id.txt", "all"), ("test_ood.txt", "rare_items"))
        )
        if workers == 1:
            first_overall, first_tail = overall, tail
        rows.append(
            [
                workers,
                history[-1]["rounds"],
                f"{history[-1]['bytes_per_round'] / 1e6:.1f}",
                f"{overall:.4f} ({overall / first_overall - 1:+.1%})",
                f"{tail:.4f} ({tail / first_tail - 1:+.1%})",
            ]
        )
    header = ["workers", "rounds an epoch", "MB a worker a round"]
    show([*header, "Recall@20, test_id", "items under 20 clicks, test_ood"], rows)
