import numpy as np
import pytest

import parfourier
from parfourier.parallel import Ranks
from parfourier.parallel.shared_array import SharedArray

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
