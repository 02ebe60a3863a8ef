import csv
import io
import json
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.support import shell, table
from upl_dist import load

SERVE = """
import json, sys
sys.modules["upl_dist"] = None
import tensorflow as tf
model, users = tf.saved_model.load(sys.argv[1]), tf.constant(json.load(sys.stdin))
found = model.signatures["serving_default"](user=users, k=tf.constant(7))
batched = model.signatures["batched"]
specs = tf.nest.flatten([batched.structured_input_signature, batched.structured_outputs])
assert all(spec.shape.as_list()[0] is None for spec in specs)
for name, rows in batched(user=users[3:]).items():
    assert rows.shape[1] == 9 and tf.reduce_all(rows[:, :7] == found[name][3:])
items = [[item.decode() for item in row] for row in found["item"].numpy()]
print(json.dumps([items, found["score"].numpy().tolist()]))
"""


def brute_force(folder, k, seen=()):
    users, items = (table(folder, name).to_pydict() for name in ("user_vectors", "item_vectors"))
    scores = (np.array(users["vector"]) @ np.array(items["vector"]).T).astype(np.float32)
    rows = []
    for user, user_scores in zip(users["id"], scores, strict=True):
        order = [
            n for n in np.argsort(-user_scores, kind="stable") if (user, items["id"][n]) not in seen
        ]
        rows += [
            (user, items["id"][n], rank, user_scores[n]) for rank, n in enumerate(order[:k], 1)
        ]
    return users["id"], rows


def tuples(rows):
    return [tuple(row.values()) for row in rows.to_pylist()]


def test_the_job_the_command_and_the_api_agree_with_brute_force(upl, trained, log, tmp_path):
    assert upl("export", trained, "--out", tmp_path / "export").code == 0
    seen = set(map(tuple, csv.reader(log.read_text().splitlines())))
    users, wanted = brute_force(tmp_path / "export", 7, seen)
    assert tuples(load(trained.uri).recommend(users, 7)) == wanted
    for _ in range(2):
        assert upl("recommend", trained, "--k", 7, "--spark", "--out", tmp_path / "all").code == 0
        assert tuples(pq.read_table(tmp_path / "all")) == wanted
    printed = list(csv.reader(io.StringIO(upl("recommend", trained, "--k", 7).out)))[1:]
    assert [(u, i, int(rank), np.float32(score)) for u, i, rank, score in printed] == wanted


def test_the_saved_model_agrees_without_our_package(upl, odd, tmp_path):
    assert upl("export", odd, "--out", tmp_path, "--saved-model", "--k", 9).code == 0
    users, wanted = brute_force(tmp_path, 7)
    done = shell(
        sys.executable, "-c", SERVE, tmp_path / "saved_model", input=json.dumps([*users, "nobody"])
    )
    assert done.code == 0, done.err
    items, scores = json.loads(done.out)
    assert np.ravel(items[:-1]).tolist() == [row[1] for row in wanted]
    assert np.ravel(scores[:-1]) == pytest.approx([row[3] for row in wanted])
    assert items[-1] == load(odd.uri).recommend("nobody", 7)["item"].to_pylist()


def test_a_request_neither_casts_nor_gathers_from_the_item_table(upl, trained, tmp_path):
    import tensorflow as tf

    assert upl("export", trained, "--out", tmp_path, "--saved-model").code == 0
    model = tf.saved_model.load(str(tmp_path / "saved_model"))
    ops = model.recommend.concrete_functions[0].graph.get_operations()
    [table] = [op.outputs[0] for op in ops if op.type == "ReadVariableOp"]
    assert table.shape == model.items.shape
    while [op.type for op in table.consumers()] == ["Identity"]:
        table = table.consumers()[0].outputs[0]
    assert {op.type for op in table.consumers()} == {"MatMul", "GatherV2"}


def test_a_saved_model_past_its_limit_is_refused_before_any_work(
    upl, trained, tmp_path, monkeypatch
):
    monkeypatch.setattr("upl_dist._serving.export.saved_model._MOST_NUMBERS", 1000)
    done = upl("export", trained, "--out", tmp_path / "out", "--saved-model")
    assert done.code == 2 and "up to 1,000 numbers" in done.err and not (tmp_path / "out").exists()


def test_an_export_has_the_seen_items_and_names_its_model(upl, trained, log, tmp_path):
    assert upl("export", trained, "--out", tmp_path, "--debias", 0.25).code == 0
    seen = {
        (r["id"], item) for r in table(tmp_path, "seen_items").to_pylist() for item in r["items"]
    }
    assert seen == set(map(tuple, csv.reader(log.read_text().splitlines()[1:])))
    facts = json.loads((tmp_path / "model.json").read_text())
    assert (facts["run"], facts["method"], facts["debias"]) == (str(trained), "upl", 0.25)
    assert facts["trained_at"] <= facts["exported_at"]
    item = table(tmp_path, "item_vectors").to_pylist()[0]
    wanted = load(trained.uri).score("nobody", item["id"], debias=0.25)
    assert np.dot(facts["unknown_user_vector"], item["vector"]) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("k", [20, 100])
def test_the_faiss_index_has_the_recall_it_states(upl, trained, tmp_path, k):
    import faiss

    assert upl("export", trained, "--out", tmp_path, "--faiss", "--k", k).code == 0
    users, wanted = brute_force(tmp_path, k)
    queries = np.array(table(tmp_path, "user_vectors")["vector"].to_pylist(), np.float32)
    found = faiss.read_index(str(tmp_path / "faiss/items.index")).search(queries, k)[1]
    ids = table(tmp_path, "faiss/ids.parquet")["id"].to_pylist()
    pairs = {(user, ids[n]) for user, row in zip(users, found, strict=True) for n in row if n >= 0}
    recall = np.mean([row[:2] in pairs for row in wanted])
    assert recall >= 0.95
    assert json.loads((tmp_path / "faiss/recall.json").read_text())["recall"] == pytest.approx(
        recall, abs=0.02
    )


def test_blocks_change_no_exported_vector(upl, trained, tmp_path, monkeypatch):
    assert upl("export", trained, "--out", tmp_path / "whole").code == 0
    monkeypatch.setattr("upl_dist._store.large._BYTES", 4 * 16 * 50)
    assert upl("export", trained, "--out", tmp_path / "blocks").code == 0
    assert pq.read_metadata(tmp_path / "blocks/item_vectors/part-00000.parquet").num_row_groups == 3
    for name in ("item_vectors", "user_vectors"):
        assert table(tmp_path / "blocks", name) == table(tmp_path / "whole", name)


def test_a_history_past_its_limit_is_refused(upl, trained, log, monkeypatch):
    monkeypatch.setattr("upl_dist._serving.users.history._MOST_ROWS", 1000)
    done = upl("recommend", trained, "--history", log)
    assert done.code == 2 and "over 1,000 rows" in done.err
