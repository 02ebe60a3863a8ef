import sys

import pytest

import upl_dist
from tests.support import QUICK, shell
from upl_dist._store.run import Run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "forbidden"),
    [
        ("import upl_dist.cli", {"pyspark", "tensorflow", "numpy", "pydantic"}),
        ("import upl_dist._spark.prepare.stage, upl_dist._spark.pairs.stage", {"tensorflow"}),
        ("import upl_dist._pipeline, upl_dist._training.worker", {"pyspark"}),
        (
            "import upl_dist; m = upl_dist.load(sys.argv[1]); m.recommend('u1');"
            "m.score('u1', 'i1'); m.similar_items('i1')",
            {"pyspark", "tensorflow", "pandas"},
        ),
    ],
)
def test_each_part_imports_only_its_own_engine(trained, program, forbidden):
    done = shell(sys.executable, "-c", f"import sys; {program}; print(*sys.modules)", trained)
    assert done.code == 0 and not forbidden & set(done.out.split())


def test_the_python_api_trains_from_a_dataframe(spark, log, tmp_path):
    frame = spark.read.csv(str(log), header=True)
    model = upl_dist.run(frame, tmp_path / "run", {**QUICK, "method": "bpr"})
    assert isinstance(model, upl_dist.Model) and len(model.recommend("u1", k=3)) == 3
    assert Run.open(tmp_path / "run").manifest("relevance") is None
    assert spark.range(1).count() == 1
