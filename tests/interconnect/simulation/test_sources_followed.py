"""No step passes over a source, however briefly it acts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from runs import Function, chain
from scipy.integrate import quad
from scipy.special import expit

from nashloop.blocks import (
    Constant,
    DiscountedIntegrator,
    Integrator,
    MeanDynamics,
    Saturation,
    Schedule,
    Sine,
    SoftMax,
    TimeFunction,
    TransportDelay,
)
from nashloop.library import protocols

METHODS = ["auto", "DOP853", "Radau", "BDF", "LSODA", "RK45", "RK23"]
TIGHT = {"rtol": 1e-12, "atol": 1e-16}


def excess(level, **before):
    """Return the blocks in series, and the integral "area" of what they put out above a level."""
    loop = chain(**before, clip=Saturation(level, None))
    above = loop["clip"] - loop.add("level", Constant([level]))
    loop.connect(above, loop.add("area", Integrator()))
    return loop


def one_peak(level):
    """Return the integral of max(sin t − level, 0) over a period."""
    half_width = np.arccos(level)
    return 2 * (np.sin(half_width) - level * half_width)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0.95, 0.99999])
def test_every_peak_of_a_clipped_sine_counts(method, level):
    loop = excess(level, s=Sine(1, -3, 0.4))
    run = loop.simulate(10 * 2 * np.pi / 3, method=method, atol=1e-14)
    assert_allclose(run.final["area"], 10 * one_peak(level) / 3, rtol=1e-4)


def test_each_point_of_a_sweep_follows_its_own_sine():
    frequencies, loop = np.arange(1, 41), excess(0.999, s=Sine())
    areas = loop.sweep({"s.frequency": frequencies}, 20 * np.pi, **TIGHT).final["area"]
    assert_allclose(areas, 10 * one_peak(0.999), rtol=1e-4)
    alone = loop.replace("s", Sine(1, 7)).simulate(20 * np.pi, **TIGHT)
    assert areas[6] == alone.final["area"]


@pytest.mark.parametrize("level", [0.95, 0.99999])
def test_peaks_are_followed_through_a_true_delay(level):
    loop = excess(level, s=Sine(1, 20), late=TransportDelay(2.345))
    run = loop.simulate(2.345 + 10 * np.pi, **TIGHT)
    assert_allclose(run.final["area"], 100 * one_peak(level) / 20, rtol=1e-4)


def test_peaks_are_followed_behind_a_lag():
    loop = excess(0.999, s=Sine(np.sqrt(2), 1, np.pi / 4), lag=DiscountedIntegrator())  # sin t
    run = loop.simulate(200 * np.pi, rtol=1e-10, atol=1e-13)
    assert_allclose(run.final["area"], 100 * one_peak(0.999), rtol=1e-4)


def test_peaks_are_followed_in_a_stiff_run():
    loop = excess(0.99, s=Sine())
    loop.connect(loop["area"], loop.add("fast", DiscountedIntegrator(1e7)))
    run = loop.simulate(100 * np.pi)
    assert run.steps["Radau"] > 1000
    assert_allclose(run.final["fast"], 50 * one_peak(0.99), rtol=1e-4)


def test_many_phases_are_followed():
    loop = chain(20, s=Sine(1, 1, np.linspace(0, 3, 20)), clip=Saturation(0.99, None))
    loop.connect(loop["clip"], loop.add("area", Integrator()))
    area = loop.simulate(200 * np.pi, rtol=1e-12).final["area"] - 0.99 * 200 * np.pi
    assert_allclose(area, 100 * one_peak(0.99), rtol=1e-4)


def test_a_cold_soft_max_sees_every_peak():
    loop = chain(2, x=SoftMax(1e-5), area=Integrator())
    loop.connect(loop.add("s", Sine([1, 0])) + loop.add("c", Constant([0, 0.9999])), loop["x"])
    share = quad(lambda t: expit((np.cos(t) - 0.9999) / 1e-5), -0.1, 0.1, points=[-0.014, 0.014])
    assert_allclose(loop.simulate(100 * np.pi).final["area"][0], 50 * share[0], rtol=1e-5)


def test_a_population_switches_whenever_an_action_briefly_pays_best():
    loop = chain(2, x=MeanDynamics(protocols.smith()))
    loop.connect(loop.add("s", Sine([1e3, 0])) + loop.add("c", Constant([0, 999])), loop["x"])
    run = loop.simulate(1000.5 * np.pi + np.arccos(0.999), {"x": [0, 1]})
    assert_allclose(run.final["x"][0], 1 - np.exp(-1e3 * one_peak(0.999)), rtol=1e-5)


def test_lyapunov_exponents_see_a_gain_that_acts_only_at_the_peaks():
    loop = chain(s=Sine(), clip=Saturation(0.999, None))
    y, level = loop.add("y", Integrator()), loop.add("level", Constant([0.999]))
    loop.connect(1e4 * (loop["clip"] - level) * y, y)  # y stays 0, so only its Jacobian moves
    exponents = loop.lyapunov_exponents(400 * np.pi, transient=0)
    assert_allclose(exponents, 1e4 * one_peak(0.999) / (2 * np.pi), rtol=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_a_short_ramp_passes_through_a_narrow_band(method):
    band = Function(lambda u: np.maximum(0.03 - np.abs(u - 0.45), 0))
    loop = chain(s=Schedule([500, 501], [0, 1]), band=band, area=Integrator())
    assert_allclose(loop.simulate(1000, method=method).final["area"], 0.03**2, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_samples_a_function_of_time_as_often_as_promised(method):
    pulses = TimeFunction(lambda t: max(0.026 - abs(t % 10 - 7.77), 0))
    run = chain(s=pulses, area=Integrator()).simulate(50, method=method)
    assert_allclose(run.final["area"], 5 * 0.026**2, rtol=1e-3)


def test_a_sine_that_drives_no_state_limits_no_step():
    loop = chain(c=Constant(1), y=DiscountedIntegrator())
    loop.add("s", Sine([1], 1e9))
    assert loop.simulate(10).steps["DOP853"] < 200
