"""Small exports for recorded scenarios."""

TRAINING, VALIDATION = 2**32, 2**33


def sessions_file(write, rows):
    return write("start,end,kWh\n" + "\n".join(rows), "sessions.csv")


def series_file(write, times, values, header="time,kW", name="meter.csv"):
    rows = (f"{time.isoformat()},{value}" for time, value in zip(times, values, strict=True))
    return write(f"{header}\n" + "\n".join(rows), name)


def all_days(scenario):
    """Every recorded episode, by date."""
    seeds = {scenario.day(seed): seed for seed in scenario.calendar.seeds().tolist()}
    return {day: scenario.episode(seed) for day, seed in sorted(seeds.items())}
