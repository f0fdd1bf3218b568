"""The settings that a browser keeps for its tab, and sends back after a reload.

They are read as if they were typed again, so they can do nothing that the controls cannot.
"""

from collections.abc import Mapping
from typing import Any

from abm.app.attachments import KINDS, Attachment
from abm.app.session import UPLOADED, VIEWS, Session
from abm.app.views.diagram import COLOURS
from abm.app.violations import PHASES
from abm.common.errors import InputError, listing

_LISTS = {"view": VIEWS, "colour": COLOURS, "phase": PHASES}


def option_of(value: Any) -> Any:
    """A control's value as its list knows it."""
    return UPLOADED if isinstance(value, Attachment) else value


def settings_of(session: Session) -> dict[str, Any]:
    wanted, form = session.wanted, session.form
    files = {}
    for kind, last in session.attached.items():
        attachment = wanted[kind] if isinstance(wanted[kind], Attachment) else last
        files[kind] = {
            "token": attachment.upload.token,
            "name": attachment.upload.name,
            "options": {n: attachment.controls[n].text(v) for n, v in sorted(attachment.options)},
            "used": attachment == wanted[kind],
        }
    return {
        "values": {
            name: control.text(wanted[name])
            for name, control in form.controls.items()
            if wanted[name] != form.first[name] and not isinstance(wanted[name], Attachment)
        },
        "files": files,
        "second": option_of(session.second_tariff),
        "prosumer": session.prosumer,
        **{name: getattr(session, name) for name in _LISTS},
    }


def restore(session: Session, saved: Mapping[str, Any]) -> None:
    """An upload that the server no longer has is named, and the rest is restored."""
    values = {name: session.read_value(name, text) for name, text in saved["values"].items()}
    lost = []
    for kind, file in saved["files"].items():
        if kind not in KINDS or not (attachment := session.reattach(kind, file["token"])):
            lost.append(file["name"])
            continue
        for name, text in file["options"].items():
            attachment = attachment.with_option(name, text)
        session.attached[kind] = attachment
        if file["used"] and session.usable(kind):
            values[kind] = attachment
    for name, options in _LISTS.items():
        if saved[name] in options:
            setattr(session, name, saved[name])
    if saved["second"] in session.control("tariff").options:
        session.compare_with(saved["second"])
    session.want(session.form.first.replaced(values))
    if 0 <= (prosumer := int(saved["prosumer"])) < len(session.run.setup.households):
        session.prosumer = prosumer
    if lost:
        raise InputError(f"The server no longer has {listing(lost)}. Upload it again.")
