"""The builder's steps, in order."""

from collections.abc import Callable

from gbar.web.builder import clinical, statistical
from gbar.web.builder.questions import Known, Section

STEPS: dict[str, Callable[[Known], list[Section]]] = {
    "Trial": clinical.trial,
    "Participants": clinical.participants,
    "Sites": clinical.sites,
    "Outcomes": clinical.outcomes,
    "Randomization": statistical.randomization,
    "Size": statistical.size,
    "Analysis": statistical.analysis,
}
