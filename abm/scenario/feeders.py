"""From a scenario's keys to its feeder, the places of its households, and its ratings."""

import numpy as np

from abm.common.errors import InputError
from abm.formats.feeders.sources import AnyFeeder, load_feeder
from abm.formats.opendss.packing import is_model, model_stamps
from abm.grid.feeder import Feeder
from abm.grid.places import Places
from abm.grid.three_phase.variants import on_single_phases, rerated
from abm.grid.three_phase.wiring import ThreePhaseWiring
from abm.grid.wiring import BalancedWiring, Wiring
from abm.scenario.settings import Settings
from abm.scenario.timeline import cached


def read_feeder(scenario: Settings) -> AnyFeeder:
    settings = scenario.feeder
    source, phases, files = settings.source, settings.phases, [settings.source]
    ratios = settings.r0_ratio, settings.x0_ratio
    if phases == "single":
        phases = "three"  # It is the households that go onto single phases, not whole loads.
    if is_model(source):  # It is three-phase, and all its lines have zero-sequence data.
        files = [str(path) for path, *_ in model_stamps(source)]
        phases, ratios = "auto" if phases == "three" else phases, (None, None)
    return cached(load_feeder, source, *settings.table_units, phases, *ratios, files=files)


def places_of(feeder: AnyFeeder) -> Places:
    if isinstance(feeder, Feeder):
        return BalancedWiring.places_of(feeder)
    return ThreePhaseWiring.places_of(feeder)


def on_phases(
    scenario: Settings, feeder: AnyFeeder, counts: np.ndarray
) -> tuple[AnyFeeder, np.ndarray]:
    """The feeder and the households at each place, once `feeder.phases` has dealt them out."""
    if isinstance(feeder, Feeder) or scenario.feeder.phases != "single":
        return feeder, counts
    return on_single_phases(feeder, counts)


def wiring_of(scenario: Settings, feeder: AnyFeeder, base_mva: float) -> Wiring:
    market = scenario.market
    wiring: Wiring
    try:
        if isinstance(feeder, Feeder):
            rating_mva = np.where(feeder.parent < 0, np.inf, feeder.rating_mva * market.limit_scale)
            for name, kva in market.limits_kva.items():
                rating_mva[feeder.index(name)] = kva / 1000
            wiring, is_rated = (
                BalancedWiring(feeder, base_mva, rating_mva),
                np.isfinite(rating_mva).any(),
            )
        else:
            feeder = rerated(feeder, market.limit_scale, market.limits_kva)
            wiring, is_rated = ThreePhaseWiring(feeder, base_mva), np.any(len(feeder.conductors))
    except InputError as error:
        raise InputError(f"market.limits_kva: {error}") from None
    if market.congestion_weight and market.cost == "paper" and not is_rated:
        raise InputError(
            f"market.congestion_weight is set, but {feeder.name} has no branch ratings. "
            "Give some in market.limits_kva."
        )
    return wiring
