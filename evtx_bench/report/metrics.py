"""The catalogue of metrics, which says how each is named, explained and written as text."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

MISSING = "–"
_LONGEST_LIFE_YEARS = 100  # Rust and damp end a transformer before so little heat does.


@dataclass(frozen=True)
class Metric:
    """How one column of a study's results is shown.

    Args:
        key: The column's name.
        label: Its heading in a table.
        unit: A share from 0 to 1 has the unit "%", and is shown times 100.
        digits: The decimals to show. None suits a number of any size, as in `amount`.
        help: What it means, for a reader who has not seen the manual.
        is_exact: Whether it is a value that the user chose, which is shown with all its digits.
    """

    key: str
    label: str
    unit: str = ""
    digits: int | None = None
    help: str = ""
    is_exact: bool = False

    def text(self, value: Any, margin: float = math.nan) -> str:
        """Write a value without its unit, and with ± its margin if it has one."""
        if pd.isna(value):
            return MISSING
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, str | date):
            return value if isinstance(value, str) else f"{value:%Y-%m-%d}"
        if self.is_exact:
            return f"{value:.10g}"
        if self.unit == "years" and value > _LONGEST_LIFE_YEARS:
            return f"over {_LONGEST_LIFE_YEARS}"
        if self.unit == "%" and 0.9995 < value < 0.99999:
            return ">99.9"  # Not 100.0, which would say that nothing is missing.
        if self.key.startswith("gap_closed"):
            return gap_closed(value, margin)
        scale = 100 if self.unit == "%" else 1
        if self.digits is None:
            return amount(scale * value)
        return interval(scale * value, scale * margin, self.digits)


COSTS = (
    Metric("cost", "Cost", "", 2, "What agents minimise: the sum of all terms of the cost."),
    Metric("return", "Return", "", 2, "The sum of the rewards, which is minus the cost."),
    Metric("vs_urgency", "Against urgency", "", 2, "The cost less urgency's on the same episodes."),
    Metric("regret", "Regret", "", 2, "The cost above a proved bound that no agent can beat."),
    Metric("aging_cost", "Aging", "", 2, "The cost of life lost and overheating, or the proxy."),
    Metric("price_cost", "Energy", "", 2, "The bill for charging, less what discharge earns."),
    Metric("export_cost", "Export", "", 2, "The loss from selling for less than the import price."),
    Metric("peak_cost", "Peak", "", 2, "The demand charge on the peak import."),
    Metric("wear_cost", "Battery wear", "", 2, "The cost of discharging batteries."),
    Metric("storage_cost", "Storage", "", 2, "The fall in the value of the stored energy."),
    Metric("voltage_cost", "Voltage", "", 2, "The penalty for voltages outside the band."),
    Metric("overload_cost", "Overload", "", 2, "The penalty for overloading one phase."),
    Metric("unmet_cost", "Unmet", "", 2, "The penalty for the energy that EVs leave without."),
)
_OTHERS = (
    Metric("scenario", "Scenario"),
    Metric("gap_closed", "Gap closed", "", 2, "The share of urgency's regret that is saved."),
    Metric("left_to_win", "Below ceiling", "", 2, "The ceiling less the gap closed, day by day."),
    Metric("keeps_budget", "Keeps budget", help="By its mean over all episodes."),
    # Drivers.
    Metric("sessions_short", "Left short", "", 0, "Drivers who lack over 1% of their energy."),
    Metric("sessions_under_half", "Got under half", "", 0),
    Metric("wanted_kwh", "Wanted", "kWh", 0),
    Metric("delivered_share", "Energy served", "%", 1, "The share of their need that drivers get."),
    Metric("unmet_kwh", "Unmet", "kWh", 1, "The energy that EVs wanted and left without."),
    Metric("unavoidable_unmet_kwh", "Unavoidable", "kWh", 1, "What is unmet even at full power."),
    Metric("critical_unmet_kwh", "Unmet, critical EVs", "kWh", 1),
    Metric("nearly_served_share", "EVs full", "%", 0, "Those that get 99% of their need or more."),
    Metric("under_half_share", "EVs under half", "%", 1),
    Metric("drained_evs", "EVs drained", "", 2, "Those that leave with less than they came with."),
    Metric("mean_starts", "Mean starts", "", 1),
    Metric("most_starts", "Most starts", "", 0, "How often one EV's power starts or reverses."),
    # Load and heat.
    Metric("node", "Node", help="A cable, panel or transformer, with all the load below it."),
    Metric("limit_kw", "Limit", "kW", 1),
    Metric("peak_kw", "Peak load", "kW", 1),
    Metric("peak_current_kva", "Peak current", "kVA", 1, "Three times the worst phase's."),
    Metric("peak_loading", "Peak loading", "%", 0, "That current over the node's rating."),
    Metric("peak_import_kw", "Peak import", "kW", 1),
    Metric("peak_export_kw", "Peak export", "kW", 1),
    Metric("overload_kw", "Overload", "kW", 1, "How far charging lifts the load past a limit."),
    Metric("hours_at_limit", "At a limit", "h", 1, "The time at or past a limit on power or heat."),
    Metric("hours_overloaded", "Past a kW limit", "h", 1),
    Metric("hours_above_rating", "Above rating", "h", 1),
    Metric("hours_too_hot", "Too hot", "h", 1),
    Metric("peak_hot_spot_c", "Hot spot", "°C", 0, "The peak of a winding's hottest point."),
    Metric("life_lost_hours", "Life lost", "h", None, "Insulation life. 24 h a day is normal."),
    Metric("aging_rate", "Aging rate", "h/h", 2, "The life lost in each hour; 1 is normal."),
    Metric("life_years", "Life", "years", None, "Thermal life from new. 20.5 is normal."),
    Metric("base_life_years", "Life without EVs", "years"),
    Metric("worst_day", "Worst day"),
    # Energy.
    Metric("charged_kwh", "Charged", "kWh", 0),
    Metric("base_kwh", "Base load", "kWh", 0, "All load other than charging, less solar."),
    Metric("given_kwh", "EV discharge", "kWh", 1),
    Metric("storage_given_kwh", "Storage discharge", "kWh", 1),
    Metric("solar_kwh", "Solar", "kWh", 1),
    Metric("solar_exported_kwh", "Solar exported", "kWh", 1, "Export counts as solar first."),
    Metric("exported_kwh", "Exported", "kWh", 0),
    Metric("yearly_bill", "Yearly bill", "", 0, "At the first node, less what export earns."),
    Metric("added_bill", "Added by charging", "", 0),
    # Voltage.
    Metric("lowest_voltage_pu", "Lowest voltage", "pu", 3, "By an AC power flow; 1 is nominal."),
    Metric("highest_voltage_pu", "Highest voltage", "pu", 3),
    Metric("hours_outside_band", "Outside the band", "h", 2),
    Metric("hours_unsolved", "No solution", "h", 2, "The grid cannot carry the load at all."),
    Metric("most_unbalance", "Unbalance", "%", 1, "Negative- over positive-sequence voltage."),
    Metric("loss_kwh", "Losses", "kWh", 1),
    Metric("linear_error_pu", "Model error", "pu", 3, "The error of the agents' linear model."),
)
METRICS = {metric.key: metric for metric in COSTS + _OTHERS}

# What `info["cost"]` holds under each constraint.
CONSTRAINT_COSTS = {
    "life": Metric("constraint_cost", "Life used", "h", 1, "The life that the budget counts."),
    "limits": Metric("constraint_cost", "Past limits", "kWh", 1, "Energy past any limit."),
}


def show(value: Any, key: str) -> str:
    """Write a metric's value with its unit, such as "63.2 kW"."""
    metric = METRICS[key]
    space = "" if metric.unit in ("", "%") else " "
    return f"{metric.text(value)}{space}{metric.unit}"


def number(value: float, decimals: int = 2, sign: str = "") -> str:
    """Write a number so that it stays short, and is never -0.00."""
    if math.isnan(value):
        return MISSING
    if abs(value) >= 1e7:
        return f"{value:{sign}.1e}"
    return f"{value:{sign}z,.{0 if abs(value) >= 1000 else decimals}f}"


def interval(mean: float, margin: float, decimals: int = 2, sign: str = "") -> str:
    """Write a mean, with ± its margin unless that is NaN."""
    decimals = 0 if abs(mean) >= 1000 else decimals
    text = number(mean, decimals, sign)
    if margin > 1e-9:
        margin = max(margin, 10.0**-decimals)  # ±0.00 would claim certainty.
    return text if math.isnan(margin) else f"{text} ±{number(margin, decimals)}"


def gap_closed(mean: float, margin: float) -> str:
    """Write a score, with a third decimal where two would hide how far it is from 1."""
    return interval(mean, margin, 3 if mean > 0.98 and not margin >= 0.02 else 2)


def amount(value: float) -> str:
    """Write a number of any size with at least two significant digits."""
    if 0 < abs(value) < 1e-4 or abs(value) >= 1e6:
        return f"{value:.1e}"
    decimals = 1 - math.floor(math.log10(abs(value))) if 0 < abs(value) < 1 else 1
    return number(value, decimals)


def counted(count: float, noun: str) -> str:
    """Write a count with its noun, such as "1 day" or "1,200 days"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def span(values: Iterable[float]) -> str:
    """Write the range of some values as "3 to 5", or as "3" if they are all the same."""
    ends = sorted(values)
    return f"{ends[0]:g}" if ends[0] == ends[-1] else f"{ends[0]:g} to {ends[-1]:g}"


def listing(items: Iterable[str]) -> str:
    """Join items as "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
