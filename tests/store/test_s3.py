import pytest

from tests.processes import Job
from tests.support import QUICK, sets, shell

pytestmark = pytest.mark.slow


@pytest.fixture
def s3(log):
    """A bucket on a loopback server with the log in it, and an environment for it alone."""
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    env = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in env.items():
            patch.setenv(name, value)
        client = boto3.client("s3", endpoint_url=env["AWS_ENDPOINT_URL"])
        client.create_bucket(Bucket="bucket")
        client.put_object(Bucket="bucket", Key="logs/clicks.csv", Body=log.read_bytes())
        query = f"?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1"
        yield lambda path: f"s3a://bucket/{path}{query}", env
    server.stop()


def test_a_run_lives_on_s3(s3, trained):
    at, env = s3
    done = shell("upl", "run", at("logs/*.csv"), "--out", at("run"), *sets(QUICK), env=env)
    assert done.code == 0, done.err
    assert (
        shell("upl", "recommend", at("run"), env=env).out
        == shell("upl", "recommend", trained).out
        != ""
    )
    assert shell("upl", "export", at("run"), "--out", at("export"), env=env).code == 0

    train = ["upl", "train", at("run"), "--workers", 2, "--set", "train.patience=0"]
    with Job(*train, "--set", "train.epochs=9999", env=env) as job:
        job.until(lambda: "epoch 2," in job.output)
        assert shell(*train, env=env).code == 4
        job.process.kill()
        assert job.ends() != 0
    done = shell(*train, "--set", "train.epochs=2", env=env)
    assert done.code == 0 and "workers: 2" in done.err
