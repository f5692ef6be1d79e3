"""Noise is a function of the seed and the time, whoever evaluates it."""

import numpy as np
import pytest
from scipy import stats

from nashloop.blocks import BlockError, DiscountedIntegrator, Integrator, Noise, Step
from nashloop.interconnect import Diagram
from nashloop.interconnect.simulation.kernel.packing import tables_of


def driven(block, noise, actions=3):
    loop = Diagram()
    loop.connect(loop.add("w", noise, actions=actions), loop.add("y", block))
    return loop


def in_python(loop, times):
    flat = loop.flatten()
    return np.array([flat.signal("w", flat.work(t, flat.start())) for t in times])


@pytest.mark.parametrize("seed", [0, 7, 2**53 - 1])
def test_the_kernel_and_python_give_the_same_bits(seed):
    loop = driven(Integrator(), Noise([1, 0.3, 2], 0.1, seed))
    times = np.linspace(0, 30, 701)
    assert not tables_of(loop.flatten()).user_stages
    assert np.array_equal(loop.simulate(30, t_eval=times)["w"], in_python(loop, times))


def test_the_numbers_are_box_and_mullers_of_numpys_philox():
    (drawn,) = in_python(driven(Integrator(), Noise(1, 1, 5), 2000), [12.5])
    words = np.random.Philox(key=[5, 0], counter=[0, 12, 0, 0]).random_raw(4000)
    u, v = (np.array([int(word) // 4096 + 0.5 for word in words]) / 2**52).reshape(-1, 2).T
    assert drawn == pytest.approx(np.sqrt(-2 * np.log(u)) * np.sin(np.pi * (v - 0.5)), abs=4e-15)


def test_a_seed_keeps_its_bits_on_every_platform_and_in_every_release():
    drawn = driven(Integrator(), Noise(1, 1, 7), 2).simulate(1, t_eval=[0, 1])["w"]
    assert drawn.ravel().tolist() == [
        -0.313673712105124,
        -0.38570488211437626,
        0.45943416699336426,
        0.8652347115360051,
    ]


def test_samples_are_normal_and_independent_across_times_channels_and_seeds():
    count, loop = 20_000, driven(Integrator(), Noise(2, 1, 0))
    runs = loop.sweep({"w.seed": [0, 1]}, count, t_eval=np.arange(count))
    samples = np.hstack(list(runs.paths["w"])) / 2
    assert stats.kstest(samples.ravel(), "norm").pvalue > 0.01
    moments = np.cov(np.hstack([samples[1:], samples[:-1]]).T)
    assert moments == pytest.approx(np.eye(12), abs=4.5 * np.sqrt(2 / count))


@pytest.mark.parametrize("method", ["auto", "RK45", "Radau", "BDF", "LSODA"])
def test_steps_end_at_the_samples_whatever_the_method(method):
    loop = driven(Integrator(), Noise(1, 0.1, 3))
    held = in_python(loop, np.arange(40) / 10 + 0.05)
    run = loop.simulate(4, t_eval=np.linspace(0, 4, 41), method=method, rtol=1e-3)
    assert np.array_equal(run["w"][:-1], held)  # at t = 0.3 too, which is less than 3 × 0.1
    assert run["y"][1:] == pytest.approx(0.1 * held.cumsum(axis=0), abs=1e-12)


def test_a_stiff_lag_follows_its_closed_form():
    loop = driven(DiscountedIntegrator(1e7), Noise(1, 0.5, 3))
    times = np.arange(1, 20) / 2 + 1e-7
    run, held = loop.simulate(10, t_eval=times), in_python(loop, np.arange(20) / 2)
    assert run.steps["Radau"] > 20
    assert run["y"] == pytest.approx(held[1:] - np.diff(held, axis=0) / np.e, abs=1e-5)


def test_two_sample_times_and_a_step_are_all_met():
    loop = Diagram()
    blocks = {"a": Noise(1, 0.1, 1), "b": Noise(1, 0.3, 2), "c": Step(0.3)}
    total = sum(loop.add(name, block, actions=1) for name, block in blocks.items())
    loop.connect(total, loop.add("y", Integrator()))
    run = loop.simulate(3, t_eval=np.arange(31) / 10)
    area = 0.1 * (run["a"] + run["b"] + run["c"])[:-1].sum()
    assert run["y"][-1, 0] == pytest.approx(area, abs=1e-12)


def test_runs_in_lockstep_equal_single_runs():
    loop = driven(DiscountedIntegrator(3), Noise(1, 0.1, 0))
    seeds, holds, times = range(7), [0.07, 0.25, 1], np.linspace(0, 5, 12)
    swept = loop.sweep({"w.seed": seeds, "w.sample_time": holds}, 5, t_eval=times)
    for seed in seeds:
        for k, hold in enumerate(holds):
            run = loop.replace("w", Noise(1, hold, seed)).simulate(5, t_eval=times)
            assert np.array_equal(swept.paths["w"][seed, k], run["w"])
            assert np.array_equal(swept.paths["y"][seed, k], run["y"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-1, 1, 0), "std must be 0 or more"),
        ((1, 0, 0), "sample_time must be positive"),
        ((1, 1, 0.5), "seed must be a whole number"),
        ((1, 1, None), "seed must be a whole number"),
        ((1, 1, 2**53), "seed must be a whole number"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(BlockError, match=cause):
        Noise(*arguments)
