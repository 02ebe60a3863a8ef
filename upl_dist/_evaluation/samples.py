"""Fixed samples of users, which bound what an evaluation holds in memory."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from upl_dist._logs import Log
from upl_dist._method import Array
from upl_dist._store.arrays import to_numpy, whole
from upl_dist._store.model import StoredModel


def _draws(ids: list[str]) -> Array:
    """A number in [0, 1) that follows from the id alone."""
    return np.array([xxhash.xxh3_64_intdigest(text.encode()) / 2**64 for text in ids])


def sample_of_model(model: StoredModel, most: int) -> list[str]:
    share, sample = most / sum(model.buckets.users), list[str]()
    for bucket in range(len(model.buckets)):
        ids = model.users(bucket)["id"].to_pylist()
        sample += [ids[row] for row in np.flatnonzero(_draws(ids) < share)] or ids[: not sample]
    return sample


def sample_of_log(log: Log, most: int) -> pa.Table:
    """Distinct (user, item, click) rows of at most `most` users."""
    tally, tables, lowest = log.new_tally(), [], np.zeros(0)
    for table in log.batches(tally):
        users = whole(table["user"]).dictionary_encode()
        draws = _draws(users.dictionary.to_pylist())
        lowest = np.union1d(lowest, draws)[:most]
        tables.append(table.append_column("draw", pa.array(draws[to_numpy(users.indices)])))
        if len(lowest) == most:
            tables = [pa.concat_tables(tables).filter(pc.field("draw") <= lowest[-1])]
    tally.check()
    tally.report(log.first.file)
    rows = pa.concat_tables(tables).group_by(["user", "item"], use_threads=False)
    return rows.aggregate([("click", "any")]).rename_columns({"click_any": "click"})
