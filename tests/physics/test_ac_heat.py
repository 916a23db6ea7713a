"""Heat and loading by the AC currents, against two-bus circuits that are solved here."""

import numpy as np
import pytest
from grids import grid, play, trace_of

from evtx_gym import Impedance, Node, Phases, ThermalAging, Trace, decode_observation

OHM = 0.066 + 0.075j  # With equal sequence impedances, the three phases do not affect each other.
NODE = Node("t", None, None, 100, ThermalAging(), Impedance(*[OHM.real, OHM.imag] * 2))


def circuit(kva):
    """The voltage in pu, and the current over the rated one, of one phase that draws this."""
    volts = source = 400 / np.sqrt(3)
    for _ in range(200):
        amperes = np.conj(1000 * kva / volts)
        volts = source - OHM * amperes
    return abs(volts) / source, abs(amperes) / (100_000 / 3 / source)


def steady_hot_spot_c(currents_pu):
    losses = (1 + 5 * np.mean(np.square(currents_pu))) / 6
    return 30 + 55 * losses**0.8 + 23 * max(currents_pu) ** 1.6


def idle(load_kw, phases, **changes):
    day = grid(nodes=[NODE], base_load_kw=[[load_kw]], phases=phases, **changes)
    return Trace(day, np.zeros((3, 1)))


def test_reactive_power_and_losses_heat_the_transformer_but_the_cost_stays_the_envs():
    trace, (_, current_pu) = idle(80, Phases(power_factor=0.8)), circuit((80 + 60j) / 3)
    assert trace.nodes[0].current_kva == pytest.approx(100 * current_pu, rel=1e-6)
    assert trace.heat.peak_hot_spot_c == pytest.approx(steady_hot_spot_c([current_pu]), abs=1e-3)
    assert trace.hours_above_rating == 1
    assert trace.nodes[0].priced_hot_spot_c == pytest.approx(steady_hot_spot_c([0.8]))
    assert play(trace.episode, -np.ones((1, 3)))[2].sum() == pytest.approx(-trace.cost)


def test_each_phase_has_its_own_signed_load_sun_and_kvar():
    phases = Phases(
        base_shares=[1.5, -0.5, 0],
        base_kvar_shares=[0.3, 0, 0.1],
        solar_shares=[0, 0, 1],
        solar_kvar_shares=[0, 0, -0.2],
    )
    trace = idle(20 - 15, phases, solar_kw=15)
    kva = np.array([30 + 6j, -10, -15 + 2j + 3j])
    voltages_pu, currents_pu = zip(*map(circuit, kva), strict=True)
    assert trace.ac_voltage_pu[0, :, 0] == pytest.approx(voltages_pu, abs=1e-6)
    assert trace.heat.peak_hot_spot_c == pytest.approx(steady_hot_spot_c(currents_pu), abs=1e-3)
    env, observations, _, _ = play(trace.episode, [])
    assert decode_observation(observations[0]).phases.base_load_kw[0] == pytest.approx(kva.real)
    assert observations[0] in env.observation_space


def test_the_sun_draws_no_reactive_power_by_default():
    voltage_pu, _ = circuit((-60 + 3j) / 3)
    trace = idle(4 - 64, Phases(power_factor=0.8), solar_kw=64)
    assert trace.ac_voltage_pu == pytest.approx(voltage_pu, abs=1e-6)


def test_heat_starts_from_the_base_load_alone_and_survives_a_step_without_a_solution():
    day = grid(nodes=[NODE], base_load_kw=[[30, 3000]], phases=Phases(power_factor=1), min_kw=0)
    trace = trace_of(day, np.ones((2, 3)))
    start = trace.heat_at(0)
    assert start.top_oil_c + start.winding_k == pytest.approx(steady_hot_spot_c([circuit(10)[1]]))
    assert trace.ac_flow.solved.tolist() == [True, False]
    assert 3000 < trace.nodes[0].current_kva[1] < np.inf


def test_a_margin_narrows_the_band_that_agents_see_and_not_the_one_that_is_judged():
    trace = idle(30, Phases(ac_margin=True, reads_high_pu=0.005))
    seen = decode_observation(play(trace.episode, [])[1][0]).phases
    assert (seen.min_pu, seen.max_pu) == pytest.approx((0.915, 1.09))
    assert trace.episode.phases.min_pu == 0.9
