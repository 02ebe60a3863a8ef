"""The report and the end of `upl run` open with what someone needs who only decides."""

import html
import json
import re
import shlex

import pytest

from tests.support import QUICK, retrain, sets, write
from upl_dist._evaluation.summary import rate_verdict, summarise_accuracy, summarise_verdict
from upl_dist._store.run import Run


def read_report(upl, run):
    assert upl("report", run).code == 0
    return run.read("report.html").to_pybytes().decode()


def test_the_verdict_the_trade_and_some_lists_come_before_the_diagnostics(upl, run):
    retrain(run, {"train.popularity": 1, "train.loss": "logistic"})
    result = json.loads(upl("evaluate", run, "--json").out)
    page, (low, high) = read_report(upl, run), result["intervals"]["recall@20"]
    parts = [
        'class="verdict better">The model beats recommending the most popular items',
        f"finds {result['metrics']['all']['recall@20']:.1%} of",
        f"95% interval {low:.1%} to {high:.1%}",
        "<h2>From clicks to relevance",
        "<h3>User 1",
        "<h2>Diagnostics",
        "<h3>Weights",
    ]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)


def test_diagnostics_that_say_nothing_are_left_out(upl, run):
    retrain(run, {"method": "bpr", "train.epochs": 1})
    page = read_report(upl, run)
    assert "<h3>Shares of the lists" in page and "debias" not in page.partition("<h2>Diag")[0]
    for empty in ("<h3>Weights", "<h3>Propensities", "<h3>Training loss", "effective sample"):
        assert empty not in page


@pytest.mark.parametrize(
    ("interval", "rating", "words"),
    [
        ([0.1, 0.2], "better", "and beats"),
        ([-0.1, 0.2], "unclear", "and shows no clear difference"),
        ([-0.2, -0.1], "worse", "and loses to"),
    ],
)
def test_the_verdict_is_only_as_good_as_against_the_hardest_baseline(interval, rating, words):
    intervals = {"popularity": [0.1, 0.2], "lately_popular": interval}
    result = {"metrics": {"all": {}}, "headline": "recall@20"}
    result["differences"] = {name: {"recall@20": {"interval": i}} for name, i in intervals.items()}
    result |= {name: {"recall@20": 0.1} for name in intervals}
    assert rate_verdict(result) == rating and words in summarise_verdict(result)


def test_the_interval_of_a_share_stays_between_0_and_100_percent():
    result = {"metrics": {"all": {"recall@20": 0.5, "users": 10}}, "exposure": {"k": 20}}
    result |= {"test": None, "headline": "recall@20", "intervals": {"recall@20": [-0.01, 1.01]}}
    assert "interval 0.0% to 100.0%" in summarise_accuracy(result)[0]


def test_a_run_ends_with_a_few_lines_and_a_command_that_works(spark, upl, tmp_path):
    rows = [f"-it's $(me) {user},{(user + n) % 9}" for user in range(40) for n in range(4)]
    log = write(tmp_path, "\n".join(["user,item", *rows]))
    done = upl("run", log, "--out", tmp_path / "my run", *sets(QUICK))
    *verdict, took, command = done.out.strip().splitlines()
    assert verdict[0].startswith("The model ") and len(verdict) <= 7
    assert re.match(r"The run took \S+ (seconds|minutes)\. Its report is .*report.html$", took)
    _, name, *arguments = shlex.split(command)
    suggested = upl(*arguments)
    assert name == "upl" and "$(me)" in suggested.out and "Unknown" not in suggested.err


def test_the_report_names_no_user(upl, run):
    manifest = run.read_json("manifests/train.json")
    manifest["summary"]["config"]["input"]["drop_users"] = ["u77777"]
    run.write_json("manifests/train.json", manifest)
    page = re.sub(r'src="data:[^"]*"', "", read_report(upl, run))
    assert "recommended" in page and "input.drop_users" in page
    assert not re.search(r"\bu\d+\b", page)


def test_the_report_has_every_warning_of_the_run_without_the_users_in_them(spark, upl, tmp_path):
    rows = [f"u{user},{(user + n) % 30}" for user in range(60) for n in range(4)]
    rows += [f"<robot>,{item}" for item in range(60)]
    log, settings = write(tmp_path, "\n".join(["user,item", *rows])), QUICK | {"train.l2": 0.1}
    done = upl("run", log, "--out", tmp_path / "run", *sets(settings))
    warnings = re.findall("^warning: (.*)", done.err, re.MULTILINE)
    page = html.unescape(read_report(upl, Run.open(tmp_path / "run")))
    assert "<robot>" in warnings[0] and "<robot>" not in page and "guests or a robot" in page
    assert "train.l2 has no effect" in done.err and all(text in page for text in warnings[1:])
    assert upl("train", tmp_path / "run", "--set", "train.l2=null").code == 0
    page = read_report(upl, Run.open(tmp_path / "run"))
    assert "train.l2 has no effect" not in page and "guests or a robot" in page


def test_coverage_says_whose_lists_it_is_of(upl, run):
    users = run.completed("prepare").summary.users
    assert f"the lists of all {users:,} users" in read_report(upl, run)
    assert upl("evaluate", run, "--set", "evaluation.max_users=100").code == 0
    assert re.search(rf"the lists of a sample of \d+ of the {users:,} users", read_report(upl, run))


@pytest.mark.parametrize("metric", ["recall@20", "shown_ndcg@5"])
def test_the_figures_beside_the_verdict_are_of_its_metric(metric):
    figures = {"recall@20": 0.1, "shown_ndcg@5": 0.1, "users": 10} | {metric: 0.5}
    result = {"metrics": {"all": figures}, "exposure": {"k": 20}, "headline": metric, "test": "t"}
    result |= {"intervals": {metric: [0.4, 0.6]}, "popularity": {metric: 0.3}}
    result["differences"] = {"popularity": {metric: {"mean": 0.2, "interval": [0.1, 0.3]}}}
    figures = re.findall(r"\d+\.\d", " ".join(summarise_accuracy(result)))
    assert figures == ["50.0", "40.0", "60.0", "30.0", "20.0", "10.0", "30.0"]
