"""The report as one self-contained page, fit for a protocol's appendix."""

from importlib.metadata import version

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from gbar.simulation.figures import figures
from gbar.simulation.patients import Population
from gbar.simulation.report import Report
from gbar.simulation.tables import text_tables


def appendix(package: str, template: str, **values: object) -> str:
    """From a template of that package which extends `appendix.html`."""
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("gbar.simulation")])
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    return pages.get_template(template).render(values, version=version("gbar"))


def html_report(report: Report, population: Population) -> str:
    return appendix(
        "gbar.simulation",
        "report.html",
        report=report,
        scenario=report.scenario,
        protocol=report.scenario.protocol,
        settings=report.scenario.model_dump_json(indent=2, exclude_defaults=True),
        tables=text_tables(report),
        figures=figures(report, population),
    )
