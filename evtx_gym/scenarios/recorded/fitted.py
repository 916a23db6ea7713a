"""A site's drivers as a statistical model, fitted to its charging export. It holds no session.

The model is a Gaussian mixture over each session's hour of arrival, log stay and log energy. Where
the export has them, the log of the charger's power and the drivers' errors are further columns. The
number of sessions on a day is drawn from the quantiles of the export's days.
"""

import math
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError, model_validator
from scipy.special import ndtri

from evtx_gym.core import draws
from evtx_gym.problem.episode import slots_needed
from evtx_gym.scenarios.fields import FITTED_KIND, RecordedEVs, ScenarioFields
from evtx_gym.scenarios.places import Place
from evtx_gym.scenarios.recorded.series import clock_hours
from evtx_gym.scenarios.recorded.sessions import (
    ResampledEpisodes,
    ResampledStays,
    Stays,
    in_long_gap,
    measured_errors,
)
from evtx_gym.scenarios.seeds import SPLITS
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, require_extra
from evtx_gym.support.yaml_files import FORMAT, Fields, Format

POOL_SESSIONS = 20_000  # Sampled once from the mixture. Each day then picks among them.
_COMPONENTS = 16
_FEWEST_SESSIONS = 100
_FEWEST_PER_COMPONENT = 5  # A component of fewer sessions would give them away.
_LEAST_VARIANCE = 1e-3  # In each column, so that no component is a single point.
_MOST_BYTES = 2**20

_FirstColumn = Literal["arrival_hour", "log_stay_hours", "log_energy_kwh"]
_OptionalColumn = Literal["log_max_kw", "log_stated_over_true_stay", "log_stated_over_true_energy"]
_Number = Annotated[float, Field(ge=-1e3, le=1e3)]


class FittedSessions(Fields):
    """The content of a fitted file.

    Attributes:
        about: Free text, such as credit for the data.
        columns: What the mixture's dimensions are. The hour of arrival may pass 24.
        weights: The share of each component.
        means: Their means, as [component, column].
        covariances: Their covariance matrices.
        ranges: The lowest and highest value that is drawn in each column.
        fastest_kw: The highest mean power over a stay that is drawn.
        daily_counts: Evenly spaced quantiles of the number of sessions on a day.
        chargers: The most cars that were ever connected at once. No more are drawn.
    """

    kind: str = FITTED_KIND
    format: Format = FORMAT
    about: str = ""
    columns: list[Literal[_FirstColumn, _OptionalColumn]]
    weights: list[Annotated[float, Field(gt=0, le=1)]] = Field(min_length=1, max_length=256)
    means: list[list[_Number]]
    covariances: list[list[list[_Number]]]
    ranges: list[tuple[_Number, _Number]]
    fastest_kw: Annotated[float, Field(gt=0, le=limits.MAX_KW)]
    daily_counts: list[Annotated[float, Field(ge=0, le=limits.MAX_EVS)]] = Field(min_length=1)
    chargers: Annotated[int, Field(ge=1, le=limits.MAX_EVS)] = limits.MAX_EVS

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        components, columns = len(self.weights), len(self.columns)
        shapes = [np.shape(part) for part in (self.means, self.covariances, self.ranges)]
        if shapes != [(components, columns), (components, columns, columns), (columns, 2)]:
            raise ValueError("its arrays do not fit its weights and columns")
        if tuple(self.columns[:3]) != get_args(_FirstColumn):
            raise ValueError("its first columns must be the arrival, the stay and the energy")
        if np.abs(self.ranges[1:]).max() > 10:
            raise ValueError("its ranges hold impossible sessions")
        np.linalg.cholesky(self.covariances)  # It raises a ValueError unless they are valid.
        return self

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a fitted file."""
        try:
            with path.open("rb") as file:
                return cls.model_validate_json(file.read(_MOST_BYTES))
        except ValidationError as error:
            problem = error.errors()[0]
            reason = " ".join([*map(str, problem["loc"][:1]), problem["msg"]])
            raise InputError(f"{path} is damaged: {reason}. Fit its export again.") from None

    @classmethod
    def fit(cls, sessions: pd.DataFrame, about: str = "") -> Self:
        """Fit the model to a table from `read_sessions`, by expectation maximisation."""
        require_extra("fit", "Fitting an export")
        from sklearn.mixture import GaussianMixture

        if len(sessions) < _FEWEST_SESSIONS:
            problem = f"A fit needs {_FEWEST_SESSIONS} sessions or more, not {len(sessions)}"
            raise InputError(f"{problem}. Name the export itself in a scenario, as `evs.file`.")
        begin = clock_hours(sessions["arrival"])
        # The day is opened where the fewest cars arrive, so that no cluster is split.
        by_hour = np.bincount((begin % 24).astype(int), minlength=24)
        first_hour = (by_hour + np.roll(by_hour, 1)).argmin()
        dates, hours = np.divmod(begin - first_hour, 24)
        values = _logarithms_of(sessions)
        values.insert(0, "arrival_hour", first_hour + hours)
        components = min(_COMPONENTS, len(sessions) // (4 * _FEWEST_PER_COMPONENT))
        mixture = GaussianMixture(
            components, reg_covar=_LEAST_VARIANCE, max_iter=300, n_init=2, random_state=0
        ).fit(values.to_numpy())
        kept = mixture.weights_ * len(sessions) >= _FEWEST_PER_COMPONENT
        lowest, highest = 10 * values.quantile([0.002, 0.998]).to_numpy()
        ranges = np.column_stack([np.floor(lowest), np.ceil(highest)]) / 10  # No session's own.
        mean_kw = np.exp(values["log_energy_kwh"] - values["log_stay_hours"])
        return cls(
            about=about,
            columns=values.columns.tolist(),
            weights=mixture.weights_[kept].round(6).tolist(),
            means=mixture.means_[kept].round(4).tolist(),
            covariances=mixture.covariances_[kept].round(6).tolist(),
            ranges=ranges.tolist(),
            fastest_kw=max(round(mean_kw.quantile(0.99), 1), 0.1),
            daily_counts=_daily_counts(dates.astype(np.int64)).tolist(),
            chargers=max(slots_needed(begin, clock_hours(sessions["departure"]) - 1e-6), 1),
        )

    def sample(self, count: int = POOL_SESSIONS) -> pd.DataFrame:
        """Draw sessions as `read_sessions` gives them, all on 1970-01-01, and always the same."""
        uniforms = draws.uniforms(0, draws.SESSION, count * (1 + len(self.columns)))
        picks, shocks = np.split(uniforms.reshape(count, -1), [1], axis=1)
        component = np.searchsorted(np.cumsum(self.weights)[:-1], sum(self.weights) * picks[:, 0])
        factors = np.linalg.cholesky(self.covariances)[component]
        values = np.array(self.means)[component] + np.einsum("sij,sj->si", factors, ndtri(shocks))
        drawn = dict(zip(self.columns, np.clip(values, *np.array(self.ranges).T).T, strict=True))
        ratios = {name: np.exp(column) for name, column in drawn.items() if name != "arrival_hour"}

        # Rounding keeps the draws the same on machines whose exp() differs in its last bit.
        def minutes(hours: Array) -> pd.TimedeltaIndex:
            return pd.to_timedelta(np.ceil(60 * hours), "min")

        stay_hours, max_kw = ratios["log_stay_hours"], ratios.get("log_max_kw", np.nan)
        most_kwh = np.fmin(self.fastest_kw, max_kw) * stay_hours
        energy_kwh = np.maximum(np.minimum(ratios["log_energy_kwh"], most_kwh).round(2), 0.01)
        arrival = pd.Timestamp(0) + minutes(drawn["arrival_hour"]) % pd.Timedelta(days=1)
        table = pd.DataFrame({"arrival": arrival, "departure": arrival + minutes(stay_hours)})
        table = table.assign(energy_kwh=energy_kwh, max_kw=np.round(max_kw, 1))
        stated_hours = stay_hours * ratios.get("log_stated_over_true_stay", np.nan)
        stated_kwh = energy_kwh * ratios.get("log_stated_over_true_energy", np.nan)
        table["stated_departure"] = arrival + minutes(stated_hours)
        return table.assign(stated_energy_kwh=stated_kwh.round(2))

    def counts(self, hours: float) -> Array:
        """Equally likely numbers of arrivals in this many hours, whose days are independent."""
        days, daily = math.ceil(hours / 24), np.array(self.daily_counts)
        orders = [np.argsort(draws.uniforms(day, draws.DAY, len(daily))) for day in range(days)]
        return daily[orders].mean(axis=0) * hours / 24


def _logarithms_of(sessions: pd.DataFrame) -> pd.DataFrame:
    """The columns that the mixture is fitted to, other than the hour of arrival."""
    arrival, energy_kwh = sessions["arrival"], sessions["energy_kwh"]
    stay = sessions["departure"] - arrival
    ratios = {"log_stay_hours": stay / pd.Timedelta(hours=1), "log_energy_kwh": energy_kwh}
    ratios["log_max_kw"] = sessions["max_kw"]
    if "stated_departure" in sessions:
        ratios["log_stated_over_true_stay"] = (sessions["stated_departure"] - arrival) / stay
        ratios["log_stated_over_true_energy"] = sessions["stated_energy_kwh"] / energy_kwh
    positive = pd.DataFrame(ratios).where(lambda values: values > 0)
    values = positive.apply(np.log).clip(-8, 8).dropna(axis=1, thresh=4 * _FEWEST_PER_COMPONENT)
    # A session that lacks a power or a statement borrows that of another.
    random = np.random.default_rng(0)
    for name in values:
        borrowed = random.choice(values[name].dropna(), len(values))
        values[name] = np.where(values[name].isna(), borrowed, values[name])
    return values


def _daily_counts(dates: Array) -> Array:
    """200 quantiles of the number of sessions on a day. Holes in the export are left out."""
    days = np.arange(dates.min(), dates.max() + 1)
    counts = np.bincount(dates - days[0])[~in_long_gap(days, np.unique(dates))]
    return np.quantile(counts, (np.arange(200) + 0.5) / 200, method="inverted_cdf")


class FittedEVs(Stays):
    """One node's EVs, drawn from a fitted file. Each day picks its sessions from one large sample.

    Attributes:
        mean_count: The model's mean number of arrivals a day.
        errors: Those of its drivers' statements; None if they are not used.
    """

    def __init__(self, fields: ScenarioFields, place: Place) -> None:
        assert isinstance(place.evs, RecordedEVs)
        if place.evs.read:
            raise InputError(f"{place.evs.file.name} is a fitted file, so remove evs.read.")
        self._model = FittedSessions.read(place.evs.file)
        # Long episodes hold each session at many offsets, and so need fewer.
        sample = self._model.sample(POOL_SESSIONS // math.ceil(fields.horizon_hours / 96))
        super().__init__(sample, place, place.evs.file.name)
        self.mean_count, self.errors = float(np.mean(self._model.daily_counts)), None
        if place.states_as_recorded:
            self.errors = measured_errors(self.by_date(fields.exact_step_hours)[0])

    def for_episodes(self, fields: ScenarioFields) -> ResampledEpisodes:
        """The source of episodes, with the cars that are still connected as they start."""
        days = np.arange(-math.ceil(fields.horizon_hours / 24) - 1, self.end.max() // 24 + 1)
        drivers = self.place.drivers(self.errors)
        source = ResampledEpisodes(self, fields, [days] * len(SPLITS), drivers)
        return source.with_chargers(self._chargers(fields))

    def for_one_day(self, fields: ScenarioFields) -> ResampledStays:
        """The source of one day's whole stays, from midnight."""
        evs, drivers = self.by_date(fields.exact_step_hours)[0], self.place.drivers(self.errors)
        source = ResampledStays(evs, np.ones(len(evs), int), drivers, self.counts(fields))
        return source.with_chargers(self._chargers(fields))

    def _chargers(self, fields: ScenarioFields) -> float:
        """The site's chargers, which grow with `ev_scale`. `evs.count` gets all that it needs."""
        return math.inf if self.section.count else self._model.chargers * max(fields.ev_scale, 1)

    def counts(self, fields: ScenarioFields) -> Array:
        """Equally likely numbers of arrivals in an episode: the model's, or `evs.count`."""
        if self.section.count is None:
            return fields.ev_scale * self._model.counts(fields.horizon_hours)
        return super().counts(fields)
