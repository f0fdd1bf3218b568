import base64
import csv
import io
import json
import shlex
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

from abm.scenario.schema import Scenario
from abm.study.findings import findings_of
from abm.study.findings.parts import Table
from abm.study.folder import read_summary
from abm.study.report import write_report
from abm.study.report.tables import prepare
from abm.study.run import run

SCRIPT = "<script>document.title='ran'</script>"
FEEDER = f"""from,to,r_ohm,x_ohm,load_kw,load_kvar,kv
sub,=1+1,0.5,0.4,300,100,11
=1+1,{SCRIPT},1.5,1.0,400,150,11
"""
SMALL = """
days = 1
feeder.source = "<b>$x^.csv"
training = {iterations = 8, rounds = 1, batch = 4, horizon_hours = 24}
evaluation = {rollouts = 8, nash_gap = false}
"""
KINDS = {
    "run": ["small.toml", "--set=evaluation.nash_gap=true"],
    "train": ["small.toml", "--set=seed=3"],
    "simulate": ["--policy=trained", "--set=days=2", "--set=market.tariff=flat"],
    "compare": ["small.toml", "--tariffs=nodal,flat"],
    "tune": ["small.toml", "--ac", "--band", "0.5", "1.5"],
    "reproduce": ["small.toml"],
    "learn": ["small.toml", "--set=learning.days=20", "--set=learning.records=2"],
    "sweep": ["small.toml", "--set=sweep.grid.days=[1, 2]", "--set=sweep.seeds=2", "--workers=0"],
}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.section = [], {}, None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.section = dict(attributes).get("id", self.section)

    def handle_endtag(self, tag):
        self.section = "repeat" if tag == "pre" else self.section

    def handle_data(self, data):
        self.texts[self.section] = self.texts.get(self.section, "") + data

    @property
    def downloads(self):
        links = (attributes for _, attributes in self.tags if "download" in attributes)
        return [(a["download"], base64.b64decode(a["href"].partition(",")[2])) for a in links]


def write_inputs(folder):
    folder.mkdir(exist_ok=True)
    (folder / "<b>$x^.csv").write_text(FEEDER)
    (folder / "small.toml").write_text(SMALL)
    return Scenario.load(folder / "small.toml")


def rows_of(data):
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig"))))


def numbers(folder):
    summary = read_summary(folder)
    summary.get("training", {}).pop("seconds", None)
    return {k: v for k, v in summary.items() if k not in ("scenario_sha256", "name", "seconds")}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return run(write_inputs(folder), folder / "out")


@pytest.fixture
def result(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_a_whole_page_whose_command_repeats_it(cli, tmp_path, monkeypatch, kind):
    scenario, folder = write_inputs(tmp_path / "given"), tmp_path / "it's mine"
    monkeypatch.chdir(tmp_path / "given")
    if kind == "simulate":
        run(scenario, tmp_path / "given" / "trained", simulating=False)
    assert cli(kind, *KINDS[kind], "--out", folder).code == 0
    written = cli("report", folder, "--json").json
    page, findings = Page(folder / "report.html"), findings_of(read_summary(folder))

    middle = ["holds", "cost", "who-pays", "confidence", "model-units"]
    if not findings.topics:
        middle = ["figures", "tables"]
    order = ["answer", *middle[: 4 if kind == "tune" else 5], "certificate", "ac-check", "repeat"]
    assert [name for name in page.texts if name in order] == order
    assert all(line in page.texts["answer"] for line in findings.answer)
    for name, topic in zip(middle, findings.topics, strict=False):
        assert all(line in page.texts["answer"] + page.texts[name] for line in topic.lines)
        assert (topic.lines[0] in page.texts["answer"]) == (name != "model-units")
    assert all(line in page.texts["ac-check"] for line in findings.ac_check)
    assert all(line in page.texts["certificate"] for line in findings.certificate)
    tags = [tag for tag, _ in page.tags]
    assert tags.count("figcaption") == len(list(folder.glob("*.png")))
    assert "from the result folder" not in "".join(page.texts.values())
    assert "script" not in tags and "<b>$x^" in page.texts["assumptions"]
    links = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert len(written["tables"]) == tags.count("table") == len(findings.all_tables)
    for path in folder.rglob("*.csv"):
        assert "inputs" in path.parts or (path.name, path.read_bytes()) in page.downloads

    monkeypatch.chdir(folder)
    shutil.rmtree(tmp_path / "given")
    program, *arguments = shlex.split(page.texts["command"])
    assert program == "abm" and cli(*arguments, *["--workers=0"] * (kind == "sweep")).code == 0
    assert numbers(tmp_path / "it's mine-again") == numbers(folder)


def test_the_full_certificate_replaces_the_short_one(cli, result, monkeypatch):
    certificate = cli("certify", "out", "--bound-rollouts=1", "--json").json
    page = Page(write_report(result)[0])
    assert f"reaches {certificate['share_of_bound']:.1%}" in page.texts["certificate"]
    assert SCRIPT in page.texts["certificate"]
    monkeypatch.chdir(result)
    for line in page.texts["command"].splitlines():
        assert cli(*shlex.split(line)[1:]).code == 0
    again = json.loads((result.with_name("out-again") / "certificate.json").read_text())
    assert (again["nash_gap"], again["bound"]) == (certificate["nash_gap"], certificate["bound"])


def test_names_stay_text_and_numbers_become_numbers(result):
    write_report(result)
    rows = rows_of((result / "tables" / "bills.csv").read_bytes())
    assert [row[0] for row in rows[1:]] == ["'=1+1", SCRIPT]
    bills = [row["bill"] for row in read_summary(result)["prosumers"]]
    assert [float(row[2]) for row in rows[1:]] == pytest.approx(bills, abs=0.005)


def test_pairs_are_split_and_long_tables_cut():
    rows = [["007", "-1,234.5 ± 0.2", "0.9-1.1", "-3.0 (4)", "=A1"], ["-1", "2", "-", "-", "no"]]
    first, second = prepare([Table("Gain, x", ["@", "g", "v", "b", "t"], rows * 60)] * 2)
    assert (first.file, second.file) == ("gain.csv", "gain-2.csv")
    assert (len(first.rows), first.left_out, len(rows_of(first.csv))) == (100, 20, 121)
    assert rows_of(first.csv)[:3] == [
        ["'@", "g", "g ±", "v, lowest", "v, highest", "b", "b, count", "t"],
        ["007", "-1234.5", "0.2", "0.9", "1.1", "-3.0", "4.0", "'=A1"],
        ["'-1", "2.0", "", "", "", "", "", "no"],
    ]


def test_an_edited_scenario_is_flagged(result):
    assert "will not repeat" not in Page(write_report(result)[0]).texts["repeat"]
    (result / "scenario.toml").write_text("days = 9")
    assert "will not repeat" in Page(write_report(result)[0]).texts["repeat"]


def test_a_page_elsewhere_leaves_the_folder_as_it_is(cli, result, tmp_path):
    before = sorted(result.rglob("*"))
    assert "ends in .html" in cli("report", "out", "--out=out/summary.json").err
    assert cli("report", "out", "--out=page.html").code == 0
    assert sorted(result.rglob("*")) == before and (tmp_path / "page.html").is_file()


def test_a_missing_folder_and_a_cut_figure_are_refused(cli, result):
    assert "no such folder" in cli("report", "absent").err
    (result / "overview.png").write_bytes((result / "overview.png").read_bytes()[:-200])
    refused = cli("report", "out")
    assert refused.code == 2 and "overview.png is damaged" in refused.err


@pytest.mark.parametrize("kind", ["compare", "tune", "sweep", "train"])
def test_a_result_of_the_first_release_leads_with_its_limits(tmp_path, kind):
    shutil.copy(Path(__file__).parent / "released" / f"{kind}.json", tmp_path / "summary.json")
    page = Page(write_report(tmp_path)[0])
    said = {
        "compare": "breaks a limit under every tariff.\nUnder flat it breaks its limits (",
        "tune": "The lowest voltage weight that keeps",
        "sweep": "breaks a limit in 2 of 2 settings",
        "train": "has no simulation",
    }
    assert said[kind] in page.texts["answer"] and "elfare gain" not in page.texts["answer"]


def test_a_report_needs_neither_engine(result):
    code = (
        "import pathlib, sys, abm.study.report as r; r.write_report(pathlib.Path(sys.argv[1]));"
        "print(*{'torch', 'pandapower', 'numba', 'cvxpy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, result], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("\n", "")


def test_in_a_browser(result, tmp_path):
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    (alone,) = write_report(result, tmp_path / "sent" / "page.html")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, requests, messages = browser.new_page(viewport={"width": 390, "height": 800}), [], []
        page.set_default_timeout(300_000)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))
        page.goto(alone.as_uri())
        assert page.title() == "Market equilibrium on <b>$x^"
        assert page.get_by_role("cell", name=SCRIPT, exact=True).is_visible()
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 6
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        with page.expect_download() as download:
            page.get_by_label("Download bills.csv").click()
        assert rows_of(download.value.path().read_bytes())[1][0] == "'=1+1"
        page.emulate_media(media="print")
        assert page.locator("#answer").is_visible() and not page.locator("nav").is_visible()
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
    assert not messages
