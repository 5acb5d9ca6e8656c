import ciw
import numpy as np
import pytest

from tokenbudget.queueing.demand import Demand
from tokenbudget.queueing.problem import Traffic
from tokenbudget.queueing.replicas import Timed, serve
from tokenbudget.queueing.sampling import mean_interval
from tokenbudget.queueing.servers import Batching, Fifo
from tokenbudget.queueing.streams import poisson_stream

TRAFFIC = Traffic(np.array([0.7, 0.3]), np.array([0.5, 0.9]), np.array([0.5, 3.0]), np.array([0.2, 0.0]))


def sample_path(traffic, server, queries, seed):
    rows = zip(traffic.accuracy, traffic.service_s, traffic.variance_s2, strict=True)
    demands = [Demand(*np.array([[0, *row, 0]]).T, prompt_tokens=0) for row in rows]
    return serve(Timed(server), demands, poisson_stream(server.rate, traffic.share, queries, seed))


@pytest.mark.parametrize("server", [Fifo(0.05), Fifo(0.6), Batching(3.0, 0.2), Batching(3.0, 0.0)])
def test_the_simulator_agrees_with_the_formula(server):
    path, predicted = sample_path(TRAFFIC, server, 400_000, 0), TRAFFIC.outcome(server)
    assert path.system_time_s.mean() == pytest.approx(predicted.mean_s, rel=0.03)
    assert path.accuracy.mean() == pytest.approx(predicted.accuracy, abs=0.003)


@pytest.mark.parametrize(
    ("server", "servers", "node"),
    [
        (Fifo(1), 1, ciw.Node),
        (Batching(1, 0.5, 1), 1, ciw.Node),
        (Batching(1, 0.0, 3), 3, ciw.Node),
        (Batching(1, 1.0), float("inf"), ciw.PSNode),
    ],
)
def test_every_departure_agrees_with_ciw(server, servers, node):
    rng = np.random.default_rng(0)
    gaps, services = rng.exponential(1, 500), rng.exponential(0.8 * (3 if servers == 3 else 1), 500)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), 1e9])],
        service_distributions=[ciw.dists.Sequential(services.tolist())],
        number_of_servers=[servers],
    )
    queue = ciw.Simulation(network, node_class=node)
    queue.simulate_until_max_time(1e6)
    theirs = [record.exit_date for record in sorted(queue.get_all_records(), key=lambda record: record.id_number)]
    assert server.departures(np.cumsum(gaps), services) == pytest.approx(theirs)


def test_a_queue_in_closed_form_is_a_batch_of_one():
    queue, batch = (sample_path(TRAFFIC, server, 5000, 0) for server in (Fifo(0.6), Batching(0.6, 0.3, 1)))
    assert queue.system_time_s == pytest.approx(batch.system_time_s)
    assert queue.run.in_flight.tolist() == batch.run.in_flight.tolist()


def test_the_intervals_cover_despite_correlation():
    server = Fifo(0.56)
    truth = TRAFFIC.outcome(server).mean_s
    intervals = [mean_interval(sample_path(TRAFFIC, server, 10_000, seed).system_time_s) for seed in range(300)]
    assert 0.89 <= np.mean([low <= truth <= high for low, high in intervals]) <= 0.99


def test_the_share_that_finds_the_batch_full():
    rng = np.random.default_rng(0)
    arrivals = np.cumsum(rng.exponential(1 / 3, 100_000))
    departures = np.sort(Batching(3, 0.2).departures(arrivals, np.ones(len(arrivals))))
    present = np.arange(len(arrivals)) - np.searchsorted(departures, arrivals)
    assert Batching(3, 0.2, 10).share_finding_batch_full(1.0) == pytest.approx(np.mean(present >= 10), abs=0.02)
