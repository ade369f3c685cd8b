"""Two ranks over gloo on loopback."""

import json
import socket
import sys

import pytest
from jobs.test_loop import start, wait_for_a_batch

import torchqst as qst

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface has another name")


@pytest.fixture
def ranks():
    """Start a command as `torchrun` would, but with a store that listens on loopback alone."""
    from torch.distributed import TCPStore

    started = []
    stores = []

    def launch(arguments):
        listener = socket.create_server(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        options = {"wait_for_workers": False, "master_listen_fd": listener.detach()}
        stores.append(TCPStore("127.0.0.1", port, is_master=True, **options))
        shared = LOOPBACK | {
            "MASTER_PORT": str(port),
            "WORLD_SIZE": "2",
            "TORCHELASTIC_USE_AGENT_STORE": "True",
        }
        started.extend(start(arguments, RANK=str(rank), **shared) for rank in range(2))
        return started[-2:]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def finish(processes):
    first, second = processes
    output, errors = first.communicate(timeout=300)
    other_output, _ = second.communicate(timeout=300)
    assert first.returncode == second.returncode == 0, errors
    assert other_output == ""
    return json.loads(output)


def fidelities(estimate):
    """An estimate without the parts of its error, and without the ends that follow from the others."""
    derived = ("terms", "low_squared", "high_squared")
    return {key: value for key, value in estimate.items() if key not in derived}


def test_two_ranks_give_the_result_of_one(cli, ranks):
    cli("simulate --state random --sites 8 --shots 6000 --noise 0.1 --out shots.npz")
    line = "fit shots.npz --target random --replicas 4 --out"
    two = finish(ranks(f"{line} two --json"))
    one = cli(line, "one")
    assert two["verdict"] == one["verdict"]
    assert two["bond_dimensions"] == one["bond_dimensions"]
    for key in ("estimate", "paper_estimate"):
        assert fidelities(two[key]) == pytest.approx(fidelities(one[key]), abs=1e-4)
        assert two[key]["terms"].keys() == one[key]["terms"].keys()
    assert two["target"]["fidelity"] == pytest.approx(one["target"]["fidelity"], abs=1e-4)
    # Its ends come from richer noise models. Rounding can stop those a step apart, and a last step is worth
    # up to 0.1 nat: 0.45 standard errors, of the 3.3 that the interval spans.
    width = one["target"]["high"] - one["target"]["low"]
    assert fidelities(two["target"]) == pytest.approx(fidelities(one["target"]), abs=width * 0.45 / 3.3)
    assert qst.load_model("two/model.npz").fidelity(qst.load_model("one/model.npz")).item() > 1 - 1e-6


def test_a_lost_rank_is_an_error_and_the_run_resumes(cli, ranks):
    line = "run --state cluster --sites 8 --fidelity 0.99 --model pure --replicas 4 --batch 500 --out"
    first, second = ranks(f"{line} two")
    wait_for_a_batch("two", first)
    second.kill()
    message = first.communicate(timeout=300)[1]
    assert first.returncode == 1
    assert "lost another rank" in message
    assert "Traceback" not in message
    two = finish(ranks(f"{line} two --resume --json"))
    one = cli(line, "one")
    assert two["shots"] == one["shots"]
    assert two["real_fidelity"] == pytest.approx(one["real_fidelity"], abs=1e-4)


def test_ranks_agree_on_aimed_settings(ranks):
    """Rounding steers the search for these settings, so one rank alone may find others."""
    report = finish(ranks("run --state cluster --sites 6 --fidelity 0.99 --replicas 0 --out two --json"))
    assert "does not assume" in report["reasons"][-1]
