"""An MLflow server that is down, played by a socket or a server that each test opens itself."""

import os
import socket
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from mshap_spark import InputError, load_part
from mshap_spark.config import MlflowConfig
from mshap_spark.models import server
from mshap_spark.models.sources import mlflow_at
from mshap_spark.runs import lineage
from mshap_spark.runs.experiment import open_experiment
from mshap_spark.runs.records import Record, State

MODEL = "models:/motor@champion"
RECORD = Record.model_construct(
    run_id="r",
    mlflow_run_id="m",
    state=State.model_construct(model_uris=dict.fromkeys(["frequency", "severity"], "models:/motor/1")),
)
REQUESTS = {
    "alias": lambda: load_part(MODEL),
    "run's model": lambda: load_part("runs:/abc/model"),
    "experiment": lambda: open_experiment(MlflowConfig()),
    "run": lambda: lineage.log_run("1", RECORD, "out", {}, {}, {}),
    "tags": lambda: lineage.tag_models(RECORD, "out"),
    "table": lambda: lineage.log_table("m", "runs", "out/runs", 1),
    "report": lambda: lineage.log_report("m", "<p>"),
    "end": lambda: lineage.finish_run("m"),
}


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy") or "MLFLOW_HTTP" in name]:
        monkeypatch.delenv(name)
    monkeypatch.setitem(server._LIMITS, "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
    monkeypatch.setitem(server._LIMITS, "MLFLOW_HTTP_REQUEST_BACKOFF_JITTER", "0")


@pytest.fixture
def closed():
    """A port that is ours, and refuses."""
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{own.getsockname()[1]}"


@contextmanager
def answering(status, release=None):
    """Yield the address, and the paths asked for. With `release`, no answer comes until that is set."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            if release:
                release.wait()
            self.send_error(status)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as own, ExitStack() as stack:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        stack.callback(own.shutdown)
        stack.callback(release.set if release else int)
        yield f"127.0.0.1:{own.server_port}", asked


def at(address, key="tracking_uri", **more):
    return mlflow_at(MlflowConfig(**{key: f"http://anna:s3cret@{address}"}, **more))


def refusal(request):
    with pytest.raises(InputError) as raised:
        request()
    message = str(raised.value)
    assert not [word for word in ("s3cret", "anna", "urllib3", "Pool", "\n") if word in message], message
    return message


@pytest.mark.parametrize("name", REQUESTS)
def test_a_refused_connection_is_said_plainly(closed, name):
    with at(closed):
        assert f"The MLflow server at http://{closed} refuses the connection." in refusal(REQUESTS[name])
    assert not [name for name in os.environ if "MLFLOW_HTTP" in name]


@pytest.mark.parametrize("status", [500, 503])
@pytest.mark.parametrize("name", ["alias", "run", "tags"])
def test_a_server_error_is_named(name, status):
    with answering(status) as (address, _), at(address):
        assert f"answers with HTTP {status}." in refusal(REQUESTS[name])


def test_a_registry_that_is_down_is_named_and_not_the_tracking_store(closed, registry):
    with at(closed, "registry_uri", tracking_uri=registry.uri):
        assert f"http://{closed} refuses" in refusal(REQUESTS["alias"])
        assert open_experiment(MlflowConfig(experiment="training")).experiment_id == registry.experiment


@pytest.mark.parametrize("name", ["alias", "run's model", "experiment"])
def test_a_silent_server_is_announced_and_given_up_on_once(name, monkeypatch, capsys):
    monkeypatch.setattr(server, "QUIET_SECONDS", 0)
    monkeypatch.setattr(server, "MOST_SECONDS", 0.5)
    with answering(404, threading.Event()) as (address, _), at(address):
        assert f"http://{address} gave no answer in 0.5 s" in refusal(REQUESTS[name])
        assert f"Waiting for the MLflow server at http://{address}, to " in capsys.readouterr().err
        assert "gave no answer" in refusal(REQUESTS["end"])
        assert not capsys.readouterr().err


def test_the_users_own_limits_hold_and_lift_ours(monkeypatch):
    monkeypatch.setattr(server, "MOST_SECONDS", 0.01)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    with answering(404, threading.Event()) as (address, asked), at(address):
        assert "does not answer in time" in refusal(REQUESTS["alias"])
    assert (len(asked), os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"]) == (2, "1")


def test_a_download_that_moves_is_not_given_up_on(monkeypatch):
    monkeypatch.setattr(server, "MOST_SECONDS", 0.05)
    done, looks = threading.Event(), []

    def progress():
        looks.append(len(looks) > 3 and done.set())
        return len(looks)

    assert server.ask("databricks", "download", done.wait, progress)


def test_a_refusal_to_write_is_no_outage():
    with answering(403) as (address, _), at(address), pytest.raises(InputError, match="Cannot tag the freq"):
        REQUESTS["tags"]()


def test_no_address_keeps_its_credentials():
    text = (
        "at postgresql://anna:p@ss?@db:5432/mlflow?password=x and https://files/a?sig=y, models:/m@champion"
    )
    assert server.redacted(text) == "at postgresql://db:5432/mlflow and https://files/a models:/m@champion"
