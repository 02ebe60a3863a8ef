import sys
from collections import Counter

import pytest

from tests.support import contents, quick, table, write
from upl_dist import UplError
from upl_dist._pipeline import Pipeline
from upl_dist._spark.prepare import stage
from upl_dist._store.prepared import Prepared


@pytest.fixture
def prepare(spark, tmp_path):
    def call(source, changes=None):
        source = write(tmp_path, source) if isinstance(source, str) and "\n" in source else source
        with Pipeline() as pipeline:
            return pipeline.prepare(
                source, tmp_path / "run", quick({"split.validation": 0} | (changes or {}))
            )

    return call


def column(run, folder, name):
    rows = table(run, folder)
    return dict(zip(rows["id"].to_pylist(), rows[name].to_pylist(), strict=True))


def test_ids_counts_and_propensities(prepare):
    ids = ["007", "7", "9007199254740992", "9007199254740993", "NA", "null", "東京", "é", "z"]
    run = prepare("user,item\n" + "".join(f"{u},hit\n" for u in ids) + " 7 , hit\n7,007\n,lost\n")
    assert sorted(column(run, "users", "index").values()) == list(range(9))
    assert column(run, "users", "index").keys() == set(ids)
    assert column(run, "items", "count") == {"hit": 9, "007": 1}
    assert column(run, "items", "theta") == pytest.approx({"hit": 1, "007": 1 / 3})
    rows = run.completed("prepare").summary.rows.model_dump()
    assert rows == {
        "read": 12,
        "kept": 10,
        "merged": 1,
        "dropped": {"no_user": 1, "too_few_clicks": 0},
        "untimed": {},
    }
    prepared = Prepared(run)
    assert all(u in prepared.read_user_ids(prepared.buckets.of(u)).to_pylist() for u in ids)


def test_counts_leave_out_the_held_out_share(trained):
    clicks = table(trained, "clicks").to_pylist()
    training = Counter(click["i"] for click in clicks if not click["validation"])
    assert table(trained, "items")["count"].to_pylist() == [training[i] for i in range(120)]
    assert training.total() / len(clicks) == pytest.approx(0.9, abs=0.015)


@pytest.mark.slow
def test_ids_split_and_shards_do_not_depend_on_partitions(spark, log, trained, tmp_path):
    outputs = []
    for partitions in (1, 7):
        spark.conf.set("spark.sql.shuffle.partitions", partitions)
        frame = spark.read.csv(str(log), header=True).repartition(partitions)
        try:
            with Pipeline() as pipeline:
                run = pipeline.prepare(frame, tmp_path / str(partitions), trained.config())
                pipeline.fit("relevance", run, trained.config())
                pipeline.write_pairs(run, trained.config())
        finally:
            spark.conf.set("spark.sql.shuffle.partitions", 2)
        outputs.append(contents(run, "users", "items", "clicks", "pairs"))
    assert outputs[0] == outputs[1] == contents(trained, "users", "items", "clicks", "pairs")


def test_minimum_clicks_hold_for_users_and_items_together(prepare):
    text = "user,item\na,x\na,y\nb,x\nb,y\nc,y\nc,z\nd,z\n"
    run = prepare(text, {"input.min_user_clicks": 2, "input.min_item_clicks": 2})
    assert column(run, "users", "index").keys() == {"a", "b"}
    assert run.completed("prepare").summary.rows.dropped == {"too_few_clicks": 3}


@pytest.mark.slow
def test_a_long_chain_of_drops_is_followed_to_its_end(prepare):
    chain = "".join(f"u{n},i{n}\nu{n},i{n + 1}\n" for n in range(5))
    text = f"user,item\na,i0\na,y\nb,i0\nb,y\n{chain}"
    run = prepare(text, {"input.min_user_clicks": 2, "input.min_item_clicks": 2})
    assert column(run, "items", "index").keys() == {"i0", "y"} and not run.exists(".scratch")


def test_a_split_by_time_holds_out_the_latest(prepare):
    text = "user,item,timestamp\n" + "".join(
        f"u{n % 7},{n:03},{1_700_000_000 + n * n}\n" for n in range(100)
    )
    run = prepare(text, {"split.by": "time", "split.validation": 0.2})
    held_out = [click["i"] for click in table(run, "clicks").to_pylist() if click["validation"]]
    assert sorted(held_out) == list(range(80, 100))


@pytest.mark.slow
def test_propensities_from_a_file_and_from_impressions(prepare, tmp_path):
    log = "user,item\na,x\nb,y\n"
    file = write(tmp_path, "item,theta\nx,0.2\ny,1\nspare,0.5\n", "theta.csv")
    assert column(prepare(log, {"propensity.file": file}), "items", "theta") == {"x": 0.2, "y": 1}
    with pytest.raises(UplError, match="no theta for 1 of the log's items"):
        prepare(log + "c,z\n", {"propensity.file": file})
    assert column(tmp_path / "run", "items", "theta") == {"x": 0.2, "y": 1}
    shown = write(tmp_path, "user,item\na,x\na,x\nb,x\nc,x\nd,x\nb,y\n", "shown.csv")
    assert column(prepare(log, {"propensity.impressions": shown}), "items", "theta") == {
        "x": 1,
        "y": 0.25,
    }


def test_propensities_from_impressions_owe_nothing_to_held_out_clicks(prepare, tmp_path):
    log = "user,item\n" + "".join(f"u{user},i{item}\n" for user in range(50) for item in range(4))
    shown = write(tmp_path, "user,item\n" + "".join(f"u{n},i0\n" for n in range(100)), "shown.csv")
    run = prepare(log, {"propensity.impressions": shown, "split.validation": 0.3})
    counts, theta = column(run, "items", "count"), column(run, "items", "theta")
    assert counts["i1"] < 50 and theta["i1"] == pytest.approx(counts["i1"] / 100)


def test_a_spark_table_goes_through_the_same_rules(spark, prepare):
    rows = [(1, "a", 5.0), (2, "b", 1.0), (None, "c", 5.0)]
    spark.createDataFrame(rows, "`user.id` long, sku string, rating double").createTempView("log")
    run = prepare("log", {"input.format": "table", "input.min_value": 4})
    assert column(run, "users", "index") == {"1": 0}
    with pytest.raises(UplError, match="no table"):
        prepare("nowhere", {"input.format": "table"})


@pytest.mark.parametrize(
    ("row", "message"),
    [("a,b,c\n" * 2000, "'a,b,c' has 3"), (f"a,{'x' * 2000}\n", "1,024 bytes")],
    ids=["bad rows", "long id"],
)
def test_a_fault_deep_in_a_log_comes_back_from_spark_as_one_line(prepare, row, message):
    with pytest.raises(UplError, match=message) as caught:
        prepare("user,item\n" + "user-12345,item-12345\n" * 60_000 + row)
    assert caught.value.exit_code == 2 and "\n" not in str(caught.value)


def test_too_many_users_for_an_index_are_refused(prepare, monkeypatch):
    monkeypatch.setattr(stage, "MAX_INDEX", 2)
    with pytest.raises(UplError, match="has 3 users"):
        prepare("user,item\na,x\nb,x\nc,x\n")


@pytest.mark.parametrize(
    ("days", "share", "held_out", "said"),
    [(10, 0.05, 10, "all held out"), (1, 0.05, 0, "holds out none"), (10, 0.9, 90, "90% of")],
)
def test_a_lopsided_split_by_time_says_so(prepare, caplog, days, share, held_out, said):
    text = "user,item,date\n" + "".join(f"u,{n},2024-05-{n % days + 11}\n" for n in range(100))
    run = prepare(text, {"split.by": "time", "split.validation": share})
    assert run.completed("prepare").summary.validation_clicks == held_out and said in caplog.text


def test_swapped_columns_and_twin_spellings_are_warned_of(prepare, caplog):
    rows = "".join(f"2,x{n}\n" for n in range(30)) + "2.0,Am\u00e9lie\n2,Ame\u0301lie\n"
    assert len(column(prepare(rows), "users", "index")) == 2
    for text in (
        "input.user=2 and input.item=1",
        "'2.0' and '2'",
        r"'Ame\u0301lie' and 'Am\xe9lie'",
    ):
        assert text in caplog.text
    caplog.clear()
    prepare("user,item\n" + "".join(f"0{n % 5},é{n}\n" for n in range(30)))
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("fault", ["run Python", "lack ", "cannot run"])
def test_executors_with_the_wrong_python_give_one_line(
    spark, prepare, monkeypatch, tmp_path, fault
):
    bare = tmp_path / "python"
    if fault == "run Python":
        monkeypatch.setattr(spark.sparkContext, "pythonVer", "3.5")
    else:
        monkeypatch.setattr(spark.sparkContext, "pythonExec", str(bare))
    if fault == "lack ":
        bare.write_text(f'#!/bin/sh\nexec {sys.executable} -S "$@"\n')
        bare.chmod(0o755)
    with pytest.raises(UplError, match=f"^Spark's executors {fault}.*PYSPARK_PYTHON.*$"):
        prepare("user,item\na,x\n")
