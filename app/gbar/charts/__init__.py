"""Small SVG charts for reports, docs and the dashboard.

A chart is one `<svg>` element with no style, script or id, so it can be inlined any number of
times under a strict content security policy, or saved as a file. To fit narrow screens, a page
needs the rule `svg.chart { max-width: 100%; height: auto }`.
"""

from gbar.charts.bars import Bars, bar_chart
from gbar.charts.forest import Tree, forest
from gbar.charts.marks import Band, Line, Mark, Points, Rule
from gbar.charts.plot import chart
from gbar.charts.stacks import stacked_chart

__all__ = [
    "Band",
    "Bars",
    "Line",
    "Mark",
    "Points",
    "Rule",
    "Tree",
    "bar_chart",
    "chart",
    "forest",
    "stacked_chart",
]
