"""The settings, and each upload with how it was read."""

from typing import Any

import numpy as np

from abm.app.attachments import KINDS
from abm.app.choices import SIDEBAR
from abm.app.download import commands
from abm.app.readings import Reading
from abm.app.saved_settings import option_of
from abm.app.session import Session
from abm.app.views import limits
from abm.app.views.charts import BLACK, Chart, Series
from abm.app.views.markup import facts, paragraph
from abm.app.views.screen import Screen, clock
from abm.market.cost import COSTS


def scenario(session: Session) -> Screen:
    run = session.run
    return Screen(clock(run), limits=limits.verdict(run.main, run.baseline))


def sidebar(session: Session) -> dict[str, Any]:
    units = session.run.setup.units
    return {
        "groups": _groups(session, in_sidebar=True),
        "refusals": session.refusals,
        "reference": f"{units.reference_price:,.4g} {units.currency}/MWh",
        "can_spike": session.view != "learning",
    }


def scenario_form(session: Session) -> dict[str, Any]:
    plan = session.run.main.plan
    notes = map(session.workspace.without_paths, plan.scenario.setup.notes)
    return {
        "groups": _groups(session, in_sidebar=False),
        "refusals": session.refusals,
        "files": [_file(session, kind) for kind in KINDS],
        "commands": commands(plan),
        "notes": list(dict.fromkeys(notes)),
    }


def _groups(session: Session, in_sidebar: bool) -> list[dict[str, Any]]:
    wanted = session.wanted
    unused = [] if COSTS[wanted["market.cost"]].has_voltage_weight else ["market.voltage_weight"]
    unused += ["market.network"] * bool(session.run.setup.places.phases)
    return [
        {
            "title": title,
            "controls": [
                session.control(each.name).shown(option_of(wanted[each.name]))
                for each in controls
                if each.name not in unused
            ],
        }
        for title, controls in session.form.groups.items()
        if (title in SIDEBAR) == in_sidebar
    ]


def _file(session: Session, kind: str) -> dict[str, Any]:
    card = {"kind": kind, "title": KINDS[kind].title, "formats": KINDS[kind].formats}
    if (attachment := session.attached.get(kind)) is None:
        return card
    reading, options = session.reading(kind), dict(attachment.options)
    if reading is None:
        state = "Reading"
    elif reading.error:
        state = "Not read"
    elif session.wanted[kind] != attachment:
        state = "Not in use"
    else:
        state = "In use" if session.shown[kind] == attachment else "Solving"
    return card | {
        "name": attachment.upload.name,
        "state": state,
        "error": reading.error if reading else "",
        "reading": _reading(session, reading) if reading and not reading.error else "",
        "options": [each.shown(options.get(name)) for name, each in attachment.controls.items()],
    }


def _reading(session: Session, reading: Reading) -> str:
    plain = session.workspace.without_paths
    html = facts((term, plain(text)) for term, text in reading.facts)
    html += "".join(paragraph(plain(note)) for note in reading.notes)
    if reading.mean_day is None:
        return html
    unit, means = reading.mean_day
    series = [Series("Mean", BLACK, [means])]
    chart = Chart("The mean day", unit, np.arange(24) + 0.5, (0, 24), series, "local hour")
    return f'{html}<section class="chart">{chart.html()}</section>'
