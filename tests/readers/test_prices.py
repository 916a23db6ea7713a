"""Price files: the column, the unit and the fees."""

import pytest

from evtx_gym import InputError, read_load, read_price


@pytest.fixture
def prices(write):
    def prices(header, scale=1, form="{:g}"):
        cells = [form.format(scale * price) for price in (0.25, -0.05, 0.125)]
        rows = [f"2024-01-15 0{hour}:00;{cell}" for hour, cell in enumerate(cells)]
        return write("\n".join([f"time;{header}", *rows]), "prices.csv")

    return prices


PER_KWH = pytest.approx([0.25, -0.05, 0.125])


@pytest.mark.parametrize(
    ("header", "scale", "form"),
    [
        ("Day-ahead Price [EUR/MWh];Currency", 1000, "{:g};EUR"),
        ("Zone C €/MWh", 1000, "{:g}"),
        ("LBMP ($/MWHr)", 1000, "{:g}"),
        ("price_eur_mwh", 1000, "{:g}"),
        ("Preis (ct/kWh)", 100, "{:g}"),
        ("Prix c€/kWh", 100, "{:g}"),
        ("Spotpris öre/kWh", 100, "{:g}"),
        ("Unit rate (p/kWh);Usage (kWh);Cost (£)", 100, "{:g};2;1"),
        ("Price per kWh", 1, "{:.4f} €"),
        ("Price", 100, "{:g} ct/kWh"),
        ("value;unit", 1000, "{:g};EUR/MWh"),
    ],
)
def test_the_unit_comes_from_the_file(prices, header, scale, form):
    assert read_price(prices(header, scale, form)).tolist() == PER_KWH


@pytest.mark.parametrize(
    ("header", "scale", "unit"),
    [
        ("price", 1000, "per MWh"),
        ("price", 1000, "MWh"),
        ("price", 1000, "EUR/MWh"),
        ("Price (EUR)", 1, "per kWh"),
        ("price per kWh", 100, "cents per kWh"),
        ("price", 100, "ct/kWh"),
    ],
)
def test_an_unclear_unit_is_asked_for(prices, header, scale, unit):
    with pytest.raises(InputError, match="--unit"):
        read_price(prices(header, scale))
    assert read_price(prices(header, scale), unit=unit).tolist() == PER_KWH


def test_one_of_several_markets_with_fees(prices):
    path = prices("North [€/MWh];South [€/MWh]", 1000, "1;{:g}")
    with pytest.raises(InputError, match=r"'North.*'South.*--column"):
        read_price(path)
    price = read_price(path, column="south", adder_per_kwh=0.1)
    assert (price - 0.1).tolist() == PER_KWH
    assert (price.name, price.attrs["step_hours"]) == ("price_per_kwh", 1)
    assert "0.1 per kWh is added to every price." in price.attrs["notes"]


def test_load_and_prices_are_not_taken_for_each_other(prices):
    with pytest.raises(InputError, match="no column for the price"):
        read_price(prices("kWh"))
    with pytest.raises(InputError, match="--unit"):
        read_price(prices("price"), unit="kW")
    with pytest.raises(InputError, match="--unit"):
        read_load(prices("x"), unit="EUR/MWh")
    with pytest.raises(InputError, match="adder_per_kwh"):
        read_price(prices("EUR/kWh"), adder_per_kwh=float("nan"))
