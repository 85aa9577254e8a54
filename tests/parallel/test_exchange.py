import time

import numpy as np
import pytest

import parfourier
from parfourier.parallel import Ranks
from parfourier.parallel.dealing import deal
from parfourier.parallel.shared_array import Service, SharedArray

pytestmark = pytest.mark.mpi


def test_no_message_exceeds_the_cap(comm, engine, monkeypatch):
    sizes = []

    class Watched(type(comm)):
        def Isend(self, data, *place):
            sizes.append(data.nbytes)
            return super().Isend(data, *place)

    monkeypatch.setenv("PARFOURIER_MAX_MESSAGE", "1000")
    samples = np.random.default_rng(0).standard_normal(60_000)
    assert parfourier.fft(samples, comm=Watched(comm)) == pytest.approx(np.fft.rfft(samples))
    assert max(sizes) == 1000


def test_any_rank_fetches_any_range(comm):
    bounds = [0, 0, *range(7, 7 * comm.size, 7)]
    shared = SharedArray(Ranks(comm), np.arange(*bounds[comm.rank : comm.rank + 2]), bounds)
    requests = [(comm.rank, np.empty(bounds[-1] - comm.rank, int)), (5, np.empty(2, int))]
    shared.fetch(requests)
    assert [out.tolist() for _, out in requests] == [list(range(comm.rank, bounds[-1])), [5, 6]]


def test_one_ranks_error_is_raised_on_all(comm):
    with pytest.raises(parfourier.InputError, match="the last rank's"), Ranks(comm).together():
        if comm.rank == comm.size - 1:
            raise parfourier.InputError("the last rank's file is bad")


def test_rank_zero_reads_from_ranks_that_wait(comm):
    service = Service(Ranks(comm))
    service.arrays = [
        SharedArray(Ranks(comm), sign * np.arange(5 * comm.rank, 5 * comm.rank + 5), range(0, 5 * comm.size + 1, 5))
        for sign in (1, -1)
    ]
    requests = [(3, np.empty(5 * comm.size - 4, int)), (6, np.empty(1, int))]
    if comm.rank == 0:
        service.fetch(service.arrays[1], requests)
    service.finish()
    assert comm.bcast([out.tolist() for _, out in requests]) == [list(range(-3, 1 - 5 * comm.size, -1)), [-6]]


@pytest.mark.parametrize("slow", [0, 1])
def test_a_slow_task_holds_up_no_other(comm, shared_path, slow):
    own = []
    for task in deal(Ranks(comm), range(20)):
        # The slow one ends only when all the rest have.
        deadline = time.monotonic() + 30
        while task == slow and len(list(shared_path.iterdir())) < 19 and time.monotonic() < deadline:
            time.sleep(0.01)
        (shared_path / str(task)).touch()
        own.append(task)
    shares = comm.allgather(own)
    assert (shares[slow], sorted(sum(shares, []))) == ([slow], list(range(20)))
