"""Welfare on its way from no control toward the equilibrium."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from abm.app.learning_progress import DAYS_IN_A_STEP, LearningProgress
from abm.app.run import RecordedModel
from abm.app.session import Session
from abm.app.views import limits
from abm.app.views.charts import BLACK, Chart, Series, chart_table
from abm.app.views.markup import Scale, Tile, heading, number, paragraph
from abm.app.views.screen import Screen, not_ready
from abm.common.plotting import UNCONTROLLED, tariff_colour

_LEAST_DAYS_SHOWN = 200


def learning(session: Session) -> Screen:
    state = session.learning
    if state is None:
        return Screen("", aside=not_ready(session, "Learning"))
    setup, scale = state.scenario.setup, Scale(state.scenario.setup.units)
    days, gains = np.array(state.curve).T
    gain, target = scale.money(gains[-1]), scale.money(state.target)
    is_daily = state.scenario.training.discount == 1
    unit, colour = scale.money_unit + " a day" * is_daily, _colour(state)
    curve = Chart(
        "Welfare gain over no control" + ", discounted" * (not is_daily),
        unit,
        days,
        (0, max(_LEAST_DAYS_SHOWN, 1.02 * days[-1])),
        [
            Series("Learned so far", colour, [scale.money(gains)]),
            Series("Equilibrium", BLACK, [np.array(target)], "goal"),
        ],
        "days of learning",
    )
    learned = state.samples["learned"]
    if setup.limits.branches and learned.model.plant:
        rating = limits.against_rating(limits.loading(learned))
        first = _sample(state, "Highest loading", "%", lambda m: [limits.loading(m)], rating)
    else:
        first = _sample(state, "Import", "kW", lambda m: [scale.kw(m.column("real_import_pu"))], [])
    band = limits.against_band(setup, *limits.voltages(learned))
    samples = [first, _sample(state, limits.voltage_title(setup), "p.u.", limits.voltages, band)]
    share = 100 * gain / target if target > 0 else math.nan
    return Screen(
        f"Day {state.model.days_done:,}",
        [
            Tile("Days of learning", f"{state.model.days_done:,}", "", state.learner),
            Tile("Learned gain", number(gain), unit, "over no control"),
            Tile("Equilibrium's gain", number(target), unit, "solved centrally"),
            Tile("Share reached", number(share, 3), "%"),
        ],
        [curve, *samples],
        aside=_explanation(state),
        limits=limits.short_verdict(learned, "Test days"),
        downloads={
            "curve": partial(chart_table, [curve]),
            "test days": partial(chart_table, samples),
        },
    )


def _colour(state: LearningProgress) -> str:
    return tariff_colour(state.scenario.market.tariff_name)


def _sample(
    state: LearningProgress,
    title: str,
    unit: str,
    curves: Callable[[RecordedModel], list[np.ndarray]],
    more: list[Series],
) -> Chart:
    day, samples = state.scenario.setup.steps_per_day, state.samples
    days = samples["learned"].column("step") / day
    series = [
        Series("Uncontrolled", UNCONTROLLED, curves(samples["uncontrolled"]), "dashed"),
        Series("Equilibrium", BLACK, curves(samples["equilibrium"])),
        Series("Learned so far", _colour(state), curves(samples["learned"])),
    ]
    return Chart(f"{title} on test days", unit, days, (0, len(days) / day), [*series, *more])


def _explanation(state: LearningProgress) -> str:
    scenario = state.scenario
    texts = [
        "Every prosumer starts with its devices uncontrolled. Each night it adjusts its own "
        f"policy to lower its own bill, as a learner of the kind {state.learner}. "
        "It never sees a neighbour or the equilibrium.",
        f"One step is {DAYS_IN_A_STEP} days. After each, the policies are scored on the same "
        f"{state.rollouts:,} rollouts, with their exploration off.",
        f"The black line is the equilibrium of the {scenario.market.tariff_name} tariff, solved "
        "centrally. Change the tariff to see where the same self-interest leads under another.",
    ]
    if scenario.learning.dso_learns:
        texts.append(
            "The DSO learns too: it sets its scarcity prices by the breaches that it sees."
        )
    elif scenario.market.cost == "limits":
        texts.append("The DSO posts the scarcity prices of that equilibrium.")
    if scenario.learning.changes:
        texts.append("This scenario changes the market in mid-run. All scores are for its start.")
    return heading("What happens here") + "".join(map(paragraph, texts))
