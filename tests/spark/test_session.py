import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import shell
from upl_dist._pipeline import Pipeline
from upl_dist._spark.session.opening import open_spark_session

FROM_THREADS = """
import sys
from concurrent.futures import ThreadPoolExecutor
from pyspark import SparkContext
from pyspark.sql import SparkSession
import upl_dist
from upl_dist._spark.session.opening import open_spark_session

with ThreadPoolExecutor(1) as other:
    first, second = open_spark_session(), open_spark_session()
    ours = first.__enter__()
    assert other.submit(second.__enter__).result() is ours
    first.__exit__(None, None, None)
    assert ours.range(3).count() == 3
    other.submit(second.__exit__, None, None, None).result()
assert SparkContext._active_spark_context is None

spark = SparkSession.builder.appName("mine").config("spark.sql.shuffle.partitions", 3).getOrCreate()
with ThreadPoolExecutor(1) as other:
    other.submit(upl_dist.run, *sys.argv[1:], {"method": "bpr", "train.epochs": 1}).result()
assert spark.range(3).count() == 3 and spark.conf.get("spark.app.name") == "mine"
"""


@pytest.mark.slow
def test_only_a_session_of_ours_is_stopped_and_only_by_its_last_user(log, tmp_path):
    done = shell(sys.executable, "-c", FROM_THREADS, log, tmp_path / "run")
    assert done.code == 0, done.err


def test_another_thread_borrows_the_session(spark):
    def borrow():
        with open_spark_session() as session:
            return session

    with ThreadPoolExecutor(1) as other:
        assert other.submit(borrow).result() is spark
    assert spark.range(3).count() == 3


def test_a_driver_on_yarn_starts_spark_though_it_has_nothing_to_do(run, monkeypatch):
    for name in ("SPARK_YARN_STAGING_DIR", "PYSPARK_GATEWAY_PORT"):
        with Pipeline() as pipeline:
            monkeypatch.setenv(name, "1")
            pipeline.write_pairs(run, run.config())
            assert ("spark" in vars(pipeline)) == (name == "PYSPARK_GATEWAY_PORT")


COLLECTORS = """
from upl_dist._spark.session.opening import open_spark_session

with open_spark_session(brief=True) as spark:
    beans = spark._jvm.java.lang.management.ManagementFactory.getGarbageCollectorMXBeans()
    print([bean.getName() for bean in beans])
"""


@pytest.mark.slow
@pytest.mark.parametrize(("options", "used"), [("", "PS Scavenge"), ("-XX:+UseSerialGC", "Copy")])
def test_a_brief_jvm_gives_way_to_the_users_own_options(options, used):
    done = shell(sys.executable, "-c", COLLECTORS, env={"SPARK_SUBMIT_OPTS": options})
    assert used in done.out, done.err


OUT_OF_MEMORY = """
from upl_dist._spark.session.opening import open_spark_session
from upl_dist._base.errors import UplError

try:
    with open_spark_session() as spark:
        jvm, gateway = spark._jvm, spark.sparkContext._gateway
        # A thread of the driver that asks for more than the heap has, and catches nothing.
        handles = jvm.java.lang.invoke
        allocate = handles.MethodHandles.arrayConstructor(jvm.Class.forName("[J"))
        size = gateway.new_array(jvm.Object, 1)
        size[0] = 2**30
        allocate = handles.MethodHandles.insertArguments(allocate, 0, size)
        runnable = jvm.Class.forName("java.lang.Runnable")
        thread = jvm.Thread(handles.MethodHandleProxies.asInterfaceInstance(runnable, allocate))
        thread.start()
        thread.join()
        spark.range(3).count()
except UplError as error:
    print(error.exit_code, error)
"""


@pytest.mark.slow
def test_a_driver_that_loses_a_thread_for_want_of_memory_ends_the_job():
    done = shell(sys.executable, "-c", OUT_OF_MEMORY)
    assert done.out.startswith("1 Spark ran out of memory"), done


def test_a_frames_fingerprint_is_the_same_in_every_time_zone(spark):
    from upl_dist._spark.prepare.stage import fingerprint_frame

    usual, found = spark.conf.get("spark.sql.session.timeZone"), []
    try:
        for zone in ("UTC", "Asia/Tokyo"):
            spark.conf.set("spark.sql.session.timeZone", zone)
            found.append(fingerprint_frame(spark.range(3).selectExpr("timestamp_seconds(id)")))
    finally:
        spark.conf.set("spark.sql.session.timeZone", usual)
    assert found[0] == found[1]
