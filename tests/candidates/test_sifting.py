from dataclasses import replace

from signals import noise, pulses

import parfourier


def test_the_best_dm_of_a_bright_pulsar_is_that_of_its_highest_snr():
    """Its sigma is capped by the noise level's uncertainty, so it may as well peak anywhere."""
    result = parfourier.search(noise(1 << 15, 1) + pulses(1 << 15, 300, 0.1, 500.3), dt=1e-3, zmax=0)
    trials = [
        replace(
            result,
            observation=replace(result.observation, dm=dm),
            candidates=(replace(result.candidates[0], snr=snr, sigma=sigma),),
        )
        for dm, snr, sigma in ((0, 150, 31.2), (10, 300, 30.9), (20, 200, 31.0))
    ]
    (signal,) = parfourier.sift(trials)
    assert (signal.best.dm, signal.flags, len(signal.hits)) == (10, (), 3)
