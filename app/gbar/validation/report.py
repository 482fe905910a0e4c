"""Running the checks, and the dated report of them."""

import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Literal

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gbar.method import METHOD
from gbar.settings import Settings
from gbar.storage import schema
from gbar.storage.database import Database
from gbar.validation.bench import Bench, Check, Failed, Inapplicable, open_bench
from gbar.web.rendering import STYLESHEET

_LIBRARIES = ("numpy", "scipy", "statsmodels", "sqlalchemy", "fastapi", "cryptography")


@dataclass(frozen=True)
class Finding:
    id: str
    requirement: str
    source: str
    method: str
    result: Literal["passed", "failed", "skipped"]
    evidence: str


@dataclass(frozen=True)
class Report:
    started_at: datetime
    seconds: float
    installation: dict[str, str]
    findings: list[Finding]

    @property
    def ok(self) -> bool:
        return all(finding.result != "failed" for finding in self.findings)

    def html(self) -> str:
        loader = PackageLoader("gbar.validation", ".")
        templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
        return templates.get_template("report.html").render(report=self, style=Markup(STYLESHEET))


def validate(
    settings: Settings, checks: Sequence[Check], by: str, tell: Callable[[Finding], None]
) -> Report:
    started_at, started, findings = datetime.now(UTC), time.monotonic(), []
    with open_bench(settings) as bench:
        installation = {"Run by": by, **_installation(settings, bench)}
        for check in checks:
            findings.append(run_check(check, bench))
            tell(findings[-1])
    return Report(started_at, time.monotonic() - started, installation, findings)


def run_check(check: Check, bench: Bench) -> Finding:
    about = check.id, check.requirement, check.source, check.method
    try:
        return Finding(*about, "passed", check.run(bench))
    except Inapplicable as why:
        return Finding(*about, "skipped", str(why))
    except Failed as found:
        return Finding(*about, "failed", str(found))
    except Exception as error:  # all its data are made up, so the message can be shown
        return Finding(*about, "failed", f"It could not finish. {type(error).__name__}: {error}")


def _installation(settings: Settings, bench: Bench) -> dict[str, str]:
    scratch = bench.service.database
    with scratch.reading() as connection:
        ask, revision = connection.exec_driver_sql, schema.revision(connection)
        if scratch.is_sqlite:
            engine, is_durable = f"SQLite {ask('SELECT sqlite_version()').scalar()}", True
        else:
            engine = f"PostgreSQL {ask('SHOW server_version').scalar()}"
            is_durable = ask("SHOW fsync").scalar() == "on"
    return {
        "gbar": f"{version('gbar')}, with schema {revision} and analysis method {METHOD}",
        "Machine": f"{platform.node()}, {platform.platform()}",
        "Python": platform.python_version(),
        "Libraries": ", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
        "Database": f"{Database(settings.database_url)} ({engine})",
        "Commits reach the disk": "Yes" if is_durable else "No: fsync is off",
        "Secrets are sealed": "Yes" if settings.secret_key else "No: GBAR_SECRET_KEY is not set",
    }
