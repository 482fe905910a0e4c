"""The steps that say who is treated, where, and what is measured."""

from gbar.web.builder.controls import (
    LINES,
    NUMBER,
    SELECT,
    WHOLE,
)
from gbar.web.builder.questions import Known, Question, Section, yes_or_no


def trial(_: Known) -> list[Section]:
    disclosures = {
        "concealed": "The arm alone (an open-label trial)",
        "blinded": "Only a code or a kit number (a blinded trial)",
        "open": "The arm and its chance",
    }
    return [
        Section(
            "The trial",
            [
                Question("title", "Title"),
                Question(
                    "id",
                    "Short name",
                    hint="Letters, digits and hyphens, as in throat-pain",
                    fixed=True,
                ),
                Question(
                    "disclosure", "What a site is told", SELECT, options=disclosures, fixed=True
                ),
                yes_or_no("kits", "Numbered kits", "Each participant gets one", "None", fixed=True),
                Question(
                    "low_stock",
                    "Low stock",
                    WHOLE,
                    "Tell the pharmacy when a site has fewer kits than this of an arm",
                    only_for=["yes"],
                ),
            ],
            chooser="kits",
        ),
        Section(
            "Arms",
            [
                Question("name", "Name", fixed=True),
                Question("part", "Part in the ratio", NUMBER, "Empty for equal parts", fixed=True),
            ],
            "The first is the control. An adaptive design only starts from the ratio.",
            rows="arms",
            noun="arm",
            fixed=True,
        ),
    ]


_NAME_HINT = "For files and the EDC, as in "


def participants(_: Known) -> list[Section]:
    types = {"number": "A number", "category": "One of a list"}
    return [
        Section(
            "Eligibility and consent",
            [
                Question("label", "Statement", hint="As in: Has given written consent"),
                Question("name", "Short name", hint=f"{_NAME_HINT}consent"),
            ],
            "A site must answer yes to each. Word an exclusion so that yes lets someone in.",
            rows="eligibility",
            noun="criterion",
        ),
        Section(
            "Baseline covariates",
            [
                Question("label", "Label", hint="As the site sees it"),
                Question("name", "Short name", hint=f"{_NAME_HINT}weight", fixed=True),
                Question("type", "Sort of value", SELECT, options=types, fixed=True),
                yes_or_no("required", "Needed to randomize"),
                Question("levels", "Choices", LINES, "One on each line", only_for=["category"]),
                Question("unit", "Measured in", hint="As in kg", only_for=["number"]),
                Question("min", "Lowest accepted", NUMBER, "Optional", only_for=["number"]),
                Question("max", "Highest accepted", NUMBER, "Optional", only_for=["number"]),
            ],
            "Choose those that predict the outcome. They are balanced, and adjusted for.",
            chooser="type",
            rows="covariates",
            noun="covariate",
            fixed=True,
        ),
    ]


def sites(known: Known) -> list[Section]:
    questions = [
        Question("name", "Name", fixed=True),
        Question("target", "Target", WHOLE, "What it is expected to enroll"),
        Question("cap", "Cap", WHOLE, "The most that it may enroll"),
    ]
    if known.sites_have_chances:
        questions.append(Question("chance", "Chance of the second arm", NUMBER, fixed=True))
    note = "List none, and a site may be typed freely or left out. Targets and caps are optional."
    return [Section("Sites", questions, note, rows="sites", noun="site")]


_OUTCOME_TYPES = {
    "continuous": "A measurement",
    "binary": "Yes or no",
    "time_to_event": "The time to an event",
    "ordinal": "A level on a scale",
    "count": "A count of events",
}


def _outcome(prefix: str) -> list[Question]:
    measured, timed = ["continuous"], ["time_to_event"]
    windowed = [name for name in _OUTCOME_TYPES if name not in timed]
    better = "Higher, yes or later", "Lower, no or sooner"
    return [
        Question(f"{prefix}type", "Sort of outcome", SELECT, options=_OUTCOME_TYPES, fixed=True),
        yes_or_no(f"{prefix}higher_is_better", "Which is better", *better, fixed=True),
        Question(f"{prefix}unit", "Measured in", hint="As in mmHg", only_for=measured),
        Question(
            f"{prefix}min", "Lowest accepted", NUMBER, "Optional", only_for=[*measured, "count"]
        ),
        Question(
            f"{prefix}max", "Highest accepted", NUMBER, "Optional", only_for=[*measured, "count"]
        ),
        Question(
            f"{prefix}levels",
            "Levels",
            LINES,
            "One on each line, the worst first",
            only_for=["ordinal"],
            fixed=True,
        ),
        Question(
            f"{prefix}follow_up_days",
            "Days of follow-up",
            NUMBER,
            "It is overdue after these",
            only_for=windowed,
            fixed=True,
        ),
        Question(
            f"{prefix}horizon_days",
            "Days to the horizon",
            NUMBER,
            "Where survival is compared",
            only_for=timed,
            fixed=True,
        ),
        Question(
            f"{prefix}reporting_lag_days",
            "Days of reporting lag",
            NUMBER,
            "How late sites may report",
            only_for=timed,
        ),
    ]


def outcomes(_: Known) -> list[Section]:
    named = Question("name", "Short name", hint=f"{_NAME_HINT}nausea", fixed=True)
    return [
        Section(
            "Primary outcome",
            [Question("outcome.label", "Label", hint="As the site sees it"), *_outcome("outcome.")],
            chooser="outcome.type",
        ),
        Section(
            "Secondary outcomes",
            [Question("label", "Label", hint="As the site sees it"), named, *_outcome("")],
            "They are analysed as the primary one is, but do not steer the design.",
            chooser="type",
            rows="secondary_outcomes",
            noun="outcome",
        ),
    ]
