"""Small exports for recorded scenarios."""

TRAINING = 2**32


def sessions_file(write, rows):
    return write("start,end,kWh\n" + "\n".join(rows), "sessions.csv")


def series_file(write, times, values, header="time,kW", name="meter.csv"):
    rows = (f"{time.isoformat()},{value}" for time, value in zip(times, values, strict=True))
    return write(f"{header}\n" + "\n".join(rows), name)


def all_days(scenario):
    """Every recorded episode, by date."""
    seeds = {scenario.day(seed): seed for seed in [*range(400), *range(TRAINING, TRAINING + 1200)]}
    return {day: scenario.episode(seed) for day, seed in sorted(seeds.items())}
