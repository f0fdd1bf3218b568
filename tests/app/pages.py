"""Drive a page as a browser would, without one."""

import base64
import io
import re
import zipfile
from html import unescape

from abm.app.presenter import Presenter
from abm.app.session import Session


def present(workspace):
    return Presenter(Session(workspace))


def act(page, *message):
    page.act(*message)
    page.session.background.wait()
    page.draw()
    return page.board.frame


def step(page, count=1):
    for _ in range(count):
        page.session.step()
    page.draw()
    return page.board.frame


def values(page):
    """What the sidebar's controls show."""
    groups = page.controls.form["groups"]
    return {each["name"]: each["value"] for group in groups for each in group["controls"]}


def text(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def upload(page, kind, files):
    """From a name to its text or bytes. Returns the file's card in the Scenario view."""
    contents = [data.encode() if isinstance(data, str) else data for data in files.values()]
    page.act("view", "scenario")
    page.act(
        "upload", kind, [[name, len(data)] for name, data in zip(files, contents, strict=True)]
    )
    whole = b"".join(contents)
    page.act("part", whole[:7])
    act(page, "part", memoryview(whole[7:]))
    return card(page, kind)


def card(page, kind):
    return next(each for each in page.form.form["files"] if each["kind"] == kind)


def download_scenario(page):
    assert act(page, "download", "scenario")["error"] == ""
    return zipfile.ZipFile(io.BytesIO(base64.b64decode(page.board.download["content"])))
