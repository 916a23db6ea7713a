import numpy as np
import pandas as pd
import pytest
from episodes import episode

from evtx_gym import InputError, ThermalModel, Trace


def test_rated_load_settles_at_the_rated_rises():
    heat = ThermalModel().run([1.0, -1.0], 32, step_hours=3)
    assert [*heat.top_oil_c, *heat.hot_spot_c] == pytest.approx([87, 87, 110, 110])
    assert heat.life_lost_hours == pytest.approx(6)
    assert ThermalModel(paper="plain").run([1.0], 32, 3).life_lost_hours == pytest.approx(12)


def test_oil_covers_all_but_one_over_e_in_a_time_constant():
    heat = ThermalModel().run([1.0], 30, step_hours=3, start=30)
    assert heat.top_oil_c[0] == pytest.approx(85 - 55 / np.e)


@pytest.mark.parametrize("step_hours", [0.25, 1, 6])
@pytest.mark.parametrize("model", [ThermalModel(), ThermalModel(paper="plain", k21=2, k11=0.5)])
def test_the_step_length_does_not_change_life_lost(model, step_hours):
    load = np.random.default_rng(0).uniform(0, 1.8, 96)
    coarse = model.run(load, 30, step_hours)
    fine = model.run(load.repeat(10), 30, step_hours / 10)
    assert coarse.life_lost_hours == pytest.approx(fine.life_lost_hours, rel=1e-3)
    assert coarse.hot_spot_c == pytest.approx(fine.hot_spot_c[9::10])
    # The mean of the rate at many instants, which needs none of the model's own integration.
    instants = model.run(load.repeat(2000), 30, step_hours / 2000).hot_spot_c
    summed = model.aging_rate(instants).mean() * 96 * step_hours
    assert coarse.life_lost_hours == pytest.approx(summed, rel=1e-3)
    assert coarse.peak_hot_spot_c == pytest.approx(instants.max(), abs=0.2)


def test_an_episode_starts_in_the_steady_state_of_its_base_load():
    day = episode(base_load_kw=[2, 9, 4], ambient_c=[20, 25, 30])
    model = ThermalModel(power_factor=0.8)
    heat = Trace(day, np.zeros((1, 3)), model).heat
    settled = model.run(np.array([2] * 100 + [9, 4]) / 8, [20] * 100 + [25, 30], 1, start=-20)
    assert heat.hot_spot_c == pytest.approx(settled.hot_spot_c[-3:])


@pytest.mark.parametrize(("k11", "k21"), [(1, 1), (0.5, 2)])
def test_it_agrees_with_allianders_model(k11, k21):
    from transformer_thermal_model.cooler import CoolerType
    from transformer_thermal_model.model import Model
    from transformer_thermal_model.schemas import InputProfile, UserTransformerSpecifications
    from transformer_thermal_model.transformer import PowerTransformer

    random = np.random.default_rng(1)
    load, ambient_c = random.uniform(0, 1.6, 672), random.uniform(0, 35, 672)
    specs = UserTransformerSpecifications(
        load_loss=5000,
        no_load_loss=1000,
        nom_load_sec_side=1000,
        amb_temp_surcharge=0,
        top_oil_temp_rise=55,
        winding_oil_gradient=23,
        hot_spot_fac=1,
        oil_exp_x=0.8,
        winding_exp_y=1.6,
        time_const_oil=180,
        time_const_windings=4,
        oil_const_k11=k11,
        winding_const_k21=k21,
        winding_const_k22=2,
        end_temp_reduction=0,
    )
    times = pd.date_range("2024-01-01", periods=672, freq="15min")
    profile = InputProfile.create(times, 1000 * load, ambient_c)
    theirs = Model(profile, PowerTransformer(specs, CoolerType.ONAN)).run()
    ours = ThermalModel(k11=k11, k21=k21).run(load, ambient_c, 0.25)
    assert ours.top_oil_c[96:] == pytest.approx(theirs.top_oil_temp_profile[96:], abs=0.1)
    assert ours.hot_spot_c[96:] == pytest.approx(theirs.hot_spot_temp_profile[96:], abs=0.1)


def test_the_standards_aging_rates(real_data):
    table = pd.read_csv(real_data / "thermal/iec-aging-rate.csv")
    for paper, column in (("plain", "v_non_upgraded"), ("upgraded", "v_upgraded")):
        rates = ThermalModel(paper=paper).aging_rate(table["hot_spot_c"])
        assert rates == pytest.approx(table[column], rel=5e-3, abs=5e-4)


def test_the_standards_step_load(real_data):
    table = pd.read_csv(real_data / "thermal/iec-step-load.csv")
    model = ThermalModel(
        top_oil_rise_k=38.3,
        hot_spot_rise_k=20.3,
        loss_ratio=1000,
        winding_exponent=1.3,
        k11=0.5,
        k21=2,
        oil_minutes=150,
        winding_minutes=7,
    )
    load = table["load_pu"].repeat(np.diff(table["end_minute"], prepend=0))
    heat = model.run(load, 25.6, 1 / 60, start=38.3)
    assert heat.top_oil_c[table["end_minute"] - 1] == pytest.approx(table["top_oil_c"], abs=1.1)
    assert heat.hot_spot_c[table["end_minute"] - 1] == pytest.approx(table["hot_spot_c"], abs=1.1)


@pytest.mark.parametrize(
    "arguments", [([], 30, 1), ([np.nan], 30, 1), ([1], 303, 1), ([1], [30, 30], 1), ([1], 30, 0)]
)
def test_bad_input_is_refused(arguments):
    with pytest.raises(InputError):
        ThermalModel().run(*arguments)


def test_the_steps_add_up_to_the_run_and_show_where_it_was_hot():
    heat = ThermalModel().run([0.5, 0.5, 1.8, 0.5], 20, 1.0)
    assert heat.step_life_lost_hours.sum() == pytest.approx(heat.life_lost_hours)
    assert heat.step_life_lost_hours[0] == pytest.approx(
        ThermalModel().aging_rate(heat.hot_spot_c[0])
    )
    assert heat.step_peak_c == pytest.approx(heat.hot_spot_c[[0, 1, 2, 2]])
