"""The report as one self-contained page, fit for a protocol's appendix."""

from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from gbar.simulation.figures import figures
from gbar.simulation.patients import Population
from gbar.simulation.report import Report
from gbar.simulation.tables import text_tables


def html_report(report: Report, population: Population) -> str:
    loader = PackageLoader("gbar.simulation", "templates")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    return pages.get_template("report.html").render(
        report=report,
        scenario=report.scenario,
        protocol=report.scenario.protocol,
        settings=report.scenario.model_dump_json(indent=2, exclude_defaults=True),
        tables=text_tables(report),
        figures=figures(report, population),
        version=version("gbar"),
    )
