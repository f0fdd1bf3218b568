"""One HTML page for a result folder, which needs no other file, no script and no network."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2

from abm.common.errors import InputError
from abm.common.files import write_whole
from abm.formats.text import read_bytes, read_text
from abm.policies import storage
from abm.policies.trained import Policy
from abm.scenario import toml
from abm.study.certificate_file import CERTIFICATE, read_certificate
from abm.study.findings import findings_of
from abm.study.findings.parts import Findings
from abm.study.folder import PAGE, SUMMARY, checksum, read_summary
from abm.study.report import words
from abm.study.report.tables import Shown, prepare

__all__ = ["PAGE", "write_report"]

TABLES = "tables"

_MOST_EMBEDDED_BYTES = 5_000_000
_MOST_FIGURE_BYTES = 50_000_000


def write_report(
    folder: str | Path, out: str | Path | None = None, *, name: str | None = None
) -> list[Path]:
    """Write the page, and return its path followed by those of its tables.

    Args:
        out: The page. Default: report.html in the folder, with the tables in tables/ beside it.
        name: What the page calls the folder, if that is about to be renamed.
    """
    folder, out = Path(folder), None if out is None else Path(out)
    summary, name = read_summary(folder), name or folder.resolve().name
    if out is not None and (out.suffix.lower() not in (".html", ".htm") or out.is_dir()):
        raise InputError(f"{out} is no name for a page. Give --out a file that ends in .html.")
    if (folder / storage.FILE_NAME).exists():
        Policy.load(folder)
    certificate, certified = read_certificate(folder), Findings(())
    if certificate is not None:
        with _readable(folder / CERTIFICATE, f"Run abm certify {folder} again."):
            certified = findings_of(certificate)
    with _readable(folder / SUMMARY, "Run the command again, with another --out."):
        findings = findings_of(summary)
        tables = prepare([*findings.all_tables, *certified.tables])
        unplaced, figures, sections = iter(tables), dict(_figures(folder, summary)), []
        for topic in findings.topics:
            stems = [stem for stem in words.FIGURES[topic.question] if stem in figures]
            own = [figures.pop(stem) for stem in stems], [next(unplaced) for _ in topic.tables]
            sections.append((words.ANCHORS[topic.question], topic, *own))
        html = _template().render(
            name=name,
            title=words.title(summary),
            findings=findings,
            sections=sections,
            figures=list(figures.values()),
            tables=[next(unplaced) for _ in findings.tables],
            certificate=certified.answer[1:] or words.short_certificate(summary, findings),
            certificate_tables=list(unplaced),
            ac_check=findings.ac_check or words.missing_ac_check(summary),
            facts=words.facts(summary),
            assumptions=words.assumptions(summary),
            commands=words.commands(summary, name, certificate),
            is_edited=_is_edited(folder, summary),
            recipes=_recipes(folder),
            downloads=_downloads(folder),
            versions=summary["versions"],
        )
    return _write(folder, out, html, tables)


def _write(folder: Path, out: Path | None, html: str, tables: list[Shown]) -> list[Path]:
    files = {} if out else {folder / TABLES / table.file: table.csv for table in tables}
    page = out or folder / PAGE
    for path, data in {**files, page: html.encode(errors="replace")}.items():
        write_whole(path, data)
    return [page, *files]


@contextmanager
def _readable(path: Path, cure: str) -> Iterator[None]:
    """A file may be sound JSON and still lack what its kind of result holds."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged or was edited ({cause}). {cure}") from None


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment.get_template("page.html")


def _figures(folder: Path, summary: dict[str, Any]) -> Iterator[tuple[str, tuple[bytes, str]]]:
    from PIL import Image

    captions = words.captions(summary)
    others = sorted({path.stem for path in folder.glob("[!.]*.png")} - set(captions))
    for stem in (*captions, *others):
        if (path := folder / f"{stem}.png").is_file():
            data = read_bytes(path, max_bytes=_MOST_FIGURE_BYTES)
            try:
                Image.open(io.BytesIO(data), formats=["PNG"]).verify()
            except (OSError, SyntaxError, Image.DecompressionBombError):
                raise InputError(
                    f"{path} is damaged or cut short. Delete it, or run the command again."
                ) from None
            yield stem, (data, captions.get(stem, f"{path.name}, from the result folder."))


def _is_edited(folder: Path, summary: dict[str, Any]) -> bool:
    now = checksum(folder / toml.FILE_NAME)
    return summary.get("scenario_sha256", now) != now


def _recipes(folder: Path) -> dict[str, str]:
    paths = [path for path in (folder / "sweep.toml", folder / toml.FILE_NAME) if path.is_file()]
    return {path.name: read_text(path, max_bytes=20_000_000) for path in paths}


def _downloads(folder: Path) -> dict[str, bytes]:
    paths = [*sorted(folder.glob("[!.]*.csv")), *sorted(folder.glob("[!.]*.toml"))]
    small = (path for path in paths if path.stat().st_size <= _MOST_EMBEDDED_BYTES)
    return {path.name: path.read_bytes() for path in small}
