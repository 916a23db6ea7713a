"""Writes the example site's three files. They are synthetic: nothing in them was measured."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent
DAYS = pd.date_range("2025-06-02", periods=56)


def sessions(random: np.random.Generator) -> pd.DataFrame:
    """About ten EVs a day, which come home in the evening. A third leave again the same night."""
    days = DAYS.repeat(random.poisson(10, len(DAYS)))
    arrival = days + pd.to_timedelta(random.normal(18, 2, len(days)), unit="h")
    overnight = random.random(len(days)) < 2 / 3
    stay_hours = np.where(overnight, 13, 3.5) * random.lognormal(0, 0.25, len(days))
    energy_kwh = np.minimum(random.gamma(4, 4, len(days)), 7 * stay_hours)
    departure = arrival + pd.to_timedelta(stay_hours, unit="h")
    table = {"Plug-in": arrival, "Plug-out": departure, "Energy (kWh)": energy_kwh.round(2)}
    return pd.DataFrame(table).sort_values("Plug-in")


def meter_and_weather(random: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Hourly load with an evening peak that grows on warm days, and the air temperature."""
    times = pd.date_range(DAYS[0], periods=24 * len(DAYS), freq="h")
    hours = times.hour.to_numpy()
    warmth_k = random.normal(0, 3, len(DAYS)).repeat(24)
    air_c = 24 + warmth_k + 6 * np.cos((hours - 15) * np.pi / 12)
    evening_kw = (22 + warmth_k) * np.exp(-0.5 * ((hours - 19) / 2.2) ** 2)
    load_kw = (16 + evening_kw) * random.lognormal(0, 0.05, len(times))
    meter = pd.DataFrame({"Time": times, "Load (kW)": load_kw.round(1)})
    return meter, pd.DataFrame({"Time": times, "Air temperature (C)": air_c.round(1)})


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    tables = (sessions(generator), *meter_and_weather(generator))
    for name, table in zip(("sessions", "meter", "weather"), tables, strict=True):
        table.to_csv(FOLDER / f"synthetic-{name}.csv", index=False, date_format="%Y-%m-%d %H:%M")
