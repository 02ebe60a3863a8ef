"""Fixed samples of users, which bound what an evaluation holds in memory."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from upl_dist._logs import Log
from upl_dist._logs.columns.rule import NON_CLICKS
from upl_dist._method import Array
from upl_dist._serving.ids.respelling import match_items, respell_user_column
from upl_dist._store.arrays import as_one_chunk, to_numpy
from upl_dist._store.model import StoredModel

_AFFORDABLE_SCORES, _LEAST_USERS = 5e9, 2000


def sample_rows_to_list(model: StoredModel, users: int) -> Array:
    """Ascending rows of as many of the users as can soon be given whole lists."""
    affordable = max(_LEAST_USERS, int(_AFFORDABLE_SCORES / len(model.items)))
    return np.sort(np.random.default_rng(0).permutation(users)[:affordable])


def _hash_ids(ids: list[str]) -> Array:
    """A number in [0, 1) that follows from the id alone."""
    return np.array([xxhash.xxh3_64_intdigest(text.encode()) / 2**64 for text in ids])


def sample_model_users(model: StoredModel, most: int) -> list[str]:
    share, sample = most / sum(model.buckets.users), list[str]()
    for bucket in range(len(model.buckets)):
        ids = model.users(bucket)["id"].to_pylist()
        sample += [ids[row] for row in np.flatnonzero(_hash_ids(ids) < share)] or ids[: not sample]
    return sample


def sample_log_rows(log: Log, most: int) -> tuple[pa.Table, dict[str, int]]:
    """The rows of at most `most` users, and counts of the other rows."""
    tally, tables, lowest, usable = log.make_tally(), [], np.zeros(0), 0
    for table in log.batches(tally):
        if "target" in table.column_names:
            is_judged = to_numpy(table["target"]) | ~to_numpy(table["click"])
            tally.drop("not_a_target_event", int(np.count_nonzero(~is_judged)))
            table = table.filter(is_judged)
        usable += len(table)
        users = as_one_chunk(table["user"]).dictionary_encode()
        draws = _hash_ids(users.dictionary.to_pylist())
        lowest = np.union1d(lowest, draws)[:most]
        tables.append(table.append_column("draw", pa.array(draws[to_numpy(users.indices)])))
        if len(lowest) == most:
            tables = [pa.concat_tables(tables).filter(pc.field("draw") <= lowest[-1])]
    tally.check()
    tally.report(log.first.file)
    rows = pa.concat_tables(tables)
    left_out = {why: count for why, count in tally.dropped.items() if why not in NON_CLICKS}
    return rows, left_out | {"user_not_sampled": usable - len(rows)}


def respell_items(model: StoredModel, items: pa.ChunkedArray) -> pa.Array:
    coded = as_one_chunk(items).dictionary_encode()
    found = match_items(model, coded.dictionary.to_pylist())
    known = as_one_chunk(model.items["id"].take(pa.array(found, mask=found < 0)))
    return pc.coalesce(known.cast(coded.dictionary.type), coded.dictionary).take(coded.indices)


def respell_rows(model: StoredModel, rows: pa.Table) -> pa.Table:
    """With the users and items as the model spells them."""
    meant = {
        "user": respell_user_column(model, as_one_chunk(rows["user"])),
        "item": respell_items(model, rows["item"]),
    }
    return pa.table({name: meant.get(name, rows[name]) for name in rows.column_names})


def merge_repeated_rows(rows: pa.Table) -> pa.Table:
    """Distinct rows of user, item and click."""
    distinct = rows.group_by(["user", "item"], use_threads=False).aggregate([("click", "any")])
    return distinct.rename_columns({"click_any": "click"})
