"""What a run makes of its recorded series: their instants, their units, and what it says."""

import re

import numpy as np
import pandas as pd
import pytest

import abm

HOURS = 24 * 12


def series(start, zone, values=None, name="value", hours=HOURS):
    """By default the hour of the day in UTC, plus one."""
    times = pd.date_range(start, periods=hours, freq="h", tz=zone)
    return pd.Series(
        times.tz_convert("UTC").hour + 1.0 if values is None else values, times, name=name
    )


PRICES = series("2024-06-03", "Europe/Berlin", 80.0, "Price [EUR/MWh]")


def setup(**changes):
    return abm.Scenario().changed({"prices.file": PRICES} | changes).setup


def utc_hour_of_the_peak(built, column):
    period = built.signals.recording.training
    return period.times[np.argmax(period.columns[column])].tz_convert("UTC").hour


@pytest.mark.parametrize(
    ("table", "start", "zone", "keys", "peak", "words"),
    [
        ("solar", "2024-06-02", "UTC", {}, 23, "matched by instant"),
        ("solar", "2024-06-02", "Asia/Kolkata", {}, 0, "solar.align=clock"),
        ("demand", "2024-06-02", "Europe/London", {}, 23, "matched by instant"),
        ("demand", "2024-06-02", "Europe/London", {"align": "clock"}, 22, "not by instant"),
        # From other years. UTC names no place, so the instants are kept.
        ("solar", "2019-06-01", "UTC", {}, 23, "moved by whole weeks"),
        # Weather in standard time keeps to the sun, and demand to the clock.
        ("solar", "2019-06-01", "Etc/GMT-1", {}, 23, "weekday and standard time"),
        ("demand", "2019-06-01", "Etc/GMT-1", {}, 22, "weekday and local time"),
    ],
)
def test_series_are_matched_by_instant_and_else_it_is_said(table, start, zone, keys, peak, words):
    values = series(start, zone)
    if zone == "Asia/Kolkata":  # Its hours begin at half past, so the peak is shared.
        values = series("2024-06-02", "UTC").shift(1).fillna(1).tz_convert(zone)
    built = setup(**{table: {"file": values, **keys}})
    assert utc_hour_of_the_peak(built, {"solar": "sun"}.get(table, table)) == peak
    assert words in " ".join(built.notes)


def test_year_that_ends_as_the_prices_begin_is_moved():
    prices = series("2024-01-01", "Europe/Berlin", 80.0)
    built = setup(**{"prices.file": prices, "solar.file": series("2023-01-01", "UTC", hours=8760)})
    assert "moved by whole weeks" in " ".join(built.notes)


@pytest.mark.parametrize(("zone", "is_noted"), [("UTC", False), ("America/Denver", True)])
def test_sun_at_night_is_noted(zone, is_noted):
    sun = series("2024-06-02", "UTC").between(9, 15).astype(float).tz_localize(None)
    notes = " ".join(setup(solar={"file": sun, "timezone": zone}).notes)
    assert ("far from noon" in notes) == is_noted


def test_typical_year_covers_every_date_of_a_leap_year(tmp_path):
    days = pd.date_range("2001-01-01", periods=8760, freq="h")
    rows = (f"{t.month},{t.day},{t.hour},{t.day + t.hour / 100}" for t in days)
    (tmp_path / "a.csv").write_text("\n".join(["Month,Day,Hour,Temperature (C)", *rows]))
    prices = series("2023-12-20", "Europe/Berlin", 80.0, hours=24 * 150)
    keys = {"file": tmp_path / "a.csv", "timezone": "Europe/Berlin"}
    period = setup(**{"prices.file": prices, "temperature": keys}).signals.recording.training
    standard = period.times.tz_convert("Etc/GMT-1")
    day = standard.day - ((standard.month == 2) & (standard.day == 29))
    np.testing.assert_allclose(period.columns["outdoor_c"], day + standard.hour / 100)


def test_every_input_has_its_unit_and_zone_stated():
    built = setup(
        temperature={"file": series("2024-06-03", "UTC", 41.0, "TemperatureF")},
        demand={"file": series("2024-06-03", "UTC").tz_localize(None), "timezone": "Europe/Paris"},
    )
    notes = " ".join(built.notes)
    assert "prices: 'Price' is in EUR/MWh (read from the file)" in notes
    assert "in degF (read from the file)" in notes and "UTC (assumed; temperature.timezone" in notes
    assert "only its shape is used). Its stamps and its local time are in Europe/Paris (as" in notes
    np.testing.assert_allclose(built.signals.recording.training.columns["outdoor_c"], 5)


@pytest.mark.parametrize(
    ("name", "size", "currency", "reference", "words"),
    [
        ("SpotPriceDKK", 600, "DKK", 600, "DKK/MWh (assumed)"),
        ("value_inc_vat", 20, "USD", 20, "USD/MWh (assumed; prices.unit"),
        ("Price [ct/kWh]", 8, "EUR", 80, "EUR cent/kWh (read from the file)"),
        ("Pris (øre/kWh)", 50, "USD", 500, "with USD assumed; prices.currency"),
    ],
)
def test_price_has_its_currency_and_scale(name, size, currency, reference, words):
    built = setup(**{"prices.file": series("2024-06-03", "UTC", float(size), name)})
    assert (built.units.currency, built.units.reference_price) == (currency, reference)
    assert words in " ".join(built.notes)


@pytest.mark.parametrize(
    ("table", "name", "size", "unit"),
    [
        ("prices", "price", 0.25, None),
        ("prices", "price_nok", 1.2, None),
        ("prices", "price", 45_000, None),
        ("prices", "price", 50, "bananas"),
        ("temperature", "outside", 48, None),
        ("temperature", "outside", 280, None),
    ],
)
def test_implausible_values_are_refused_and_the_cure_works(table, name, size, unit):
    keys = {"file": series("2024-06-03", "UTC", float(size), name), "unit": unit}
    with pytest.raises(abm.InputError, match=rf"{table}\.unit=") as caught:
        setup(**{f"{table}.{key}": value for key, value in keys.items()})
    keys["unit"] = re.search(r"\.unit=([\w/]+)", str(caught.value))[1]
    cured = setup(**{f"{table}.{key}": value for key, value in keys.items()})
    assert f"{keys['unit']} (as set)" in " ".join(cured.notes)


def test_run_says_whether_the_papers_batteries_stayed(tmp_path):
    (tmp_path / "a.toml").write_text("devices.ev.share = 0.6")
    added = abm.Scenario.load(None, ["devices.ev.share=0.6"])
    assert list(added.devices) == ["battery", "ev"]
    assert "keeps the paper's battery beside ev" in " ".join(added.setup.notes)
    for alone in (abm.Scenario.load(tmp_path / "a.toml"), added.changed(["devices.battery="])):
        assert list(alone.devices) == ["ev"]
        assert "No household has a battery" in " ".join(alone.setup.notes)
    for expected in (abm.Scenario(), alone.changed({"feeder.source": "case33bw"})):
        assert "batter" not in " ".join(expected.setup.notes)
