import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from evtx_gym import GridEpisode, Impedance, InputError, Node, Phases
from evtx_gym.problem.power_flow import ac_flow
from evtx_gym.rendering.feeder import draw_feeder, worst_voltage
from evtx_gym.rendering.style import styled

PHASE_V = 400 / 3**0.5
ANGLES = np.exp(-2j * np.pi / 3 * np.arange(3))


def one_charger(power_kw, impedance=Impedance(0.1, 0, 0.4, 0), phase=2):  # noqa: B008
    base_kw, nodes = np.zeros((1, len(power_kw))), [Node("cable", impedance=impedance)]
    episode = GridEpisode(nodes, 0.5, base_kw, 0, [0], 0, 1, 1, 1, phases=Phases(phase))
    return ac_flow(episode, np.array([power_kw], float))


def test_one_phase_through_a_resistance_is_as_worked_by_hand():
    power_w = np.array([0, 30e3, -10e3])
    flow = one_charger(power_w / 1000)
    volts = (PHASE_V + np.sqrt(PHASE_V**2 - 4 * 0.2 * power_w)) / 2  # Out and back is 0.2 Ω.
    amperes = power_w / volts
    assert flow.voltage_pu[0, 1] == pytest.approx(volts / PHASE_V, abs=1e-6)
    assert flow.loss_kw == pytest.approx(0.2 * amperes**2 / 1000, abs=1e-4)
    assert flow.loss_kwh == pytest.approx(flow.loss_kw.sum() / 2)
    assert flow.most_unbalance == pytest.approx(
        1 / (3 * PHASE_V / (0.1 * amperes[1]) - 1), abs=1e-6
    )
    assert flow.lowest == pytest.approx((volts[1] / PHASE_V, 0, 2, 1), abs=1e-6)
    assert flow.hours_outside_band == 0.5


def test_without_impedance_every_voltage_is_the_sources():
    flow = one_charger([500, -500], impedance=None)
    assert flow.voltage_pu == pytest.approx(np.ones((1, 3, 2)))
    assert flow.loss_kwh == pytest.approx(0, abs=1e-9)


def test_a_step_without_a_solution_is_nan_and_counts_as_outside():
    most_kw = PHASE_V**2 / (4 * 0.2) / 1000
    flow = one_charger([1, 1.01 * most_kw, 0.99 * most_kw, 1e6, 1])
    assert flow.solved.tolist() == [True, False, True, False, True]
    assert np.isnan(flow.voltage_pu[..., 1]).all()
    assert flow.lowest.pu == pytest.approx(0.55, abs=1e-4)
    assert flow.hours_outside_band == 1.5
    assert (~flow.solved).sum() == 2
    never = one_charger([1e3, 1e3])
    assert np.isnan([never.lowest.pu, never.highest.pu, never.loss_kwh, never.most_unbalance]).all()


def test_an_episode_without_phases_is_refused():
    with pytest.raises(InputError, match="phases"):
        ac_flow(GridEpisode([Node("a")], 1, [[0]], 0, [0], 0, 1, 1, 1), np.zeros((1, 1)))


def swept(episode, load_va):
    """Volts as [node, phase], by adding currents up the tree and drops down it."""
    source = episode.phases.source_pu * PHASE_V * ANGLES
    volts = np.tile(source, (len(episode.nodes), 1))
    for _ in range(30):
        amperes = (load_va / volts).conj()
        for node in range(len(volts) - 1, 0, -1):
            amperes[episode.parents[node]] += amperes[node]
        for node, parent in enumerate(episode.parents):
            z = episode.nodes[node].impedance or Impedance(0, 0, 0, 0)
            z1, z0 = complex(z.r_ohm, z.x_ohm), complex(z.r0_ohm, z.x0_ohm)
            drop = z1 * amperes[node] + (z0 - z1) / 3 * amperes[node].sum()
            volts[node] = (volts[parent] if node else source) - drop
    return volts


@given(st.integers(0, 2**32))
def test_any_tree_agrees_with_a_plain_sweep(seed):
    rng = np.random.default_rng(seed)
    count, nodes = rng.integers(1, 9), []
    for index in range(count):
        ohms = rng.uniform(0, 0.04, 4) * rng.choice([0, 1, 1], 2).repeat(2) * rng.choice([1, 1e-5])
        parent = str(rng.integers(index)) if index else None
        nodes.append(Node(str(index), parent, impedance=Impedance(*ohms) if ohms.any() else None))
    phase, at, power_kw = rng.integers(0, 4, 5), rng.integers(0, count, 5), rng.uniform(-9, 9, 5)
    shares, base_kw = rng.dirichlet(np.ones(3), count), rng.uniform(-5, 5, (count, 1))
    phases = Phases(phase, shares, source_pu=1.03, power_factor=0.8)
    episode = GridEpisode(nodes, 1, base_kw, at, [0] * 5, 0, 1, 1, 1, phases=phases)
    load_va = 1000 * shares * base_kw * (1 + 0.75j)
    for node, own, kw in zip(at, phase, power_kw, strict=True):
        load_va[node] += 1000 * kw * (np.eye(3)[own - 1] if own else 1 / 3)
    found_pu = ac_flow(episode, power_kw[:, None]).voltage_pu[..., 0]
    assert found_pu == pytest.approx(abs(swept(episode, load_va)) / PHASE_V, abs=1e-5)


@pytest.mark.parametrize(("power_kw", "step"), [([3, 9, -2], 1), ([3, 9, -40], 2), ([1e3, 5], 1)])
def test_the_picture_shows_the_worst_step(power_kw, step):
    flow = one_charger(power_kw)
    assert worst_voltage(flow).step == step
    with styled():
        draw_feeder(figure := Figure(), flow)
        figure.savefig(io.BytesIO(), format="svg")
    ends_pu = [lines.get_segments()[0][1, 1] for lines in figure.axes[0].collections]
    assert ends_pu == pytest.approx(flow.voltage_pu[0, :, step])
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert any("no solution" in label for label in labels) != flow.solved.all()
