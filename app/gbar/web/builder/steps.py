"""The builder's questions. Each names its place in the document that `shapes` lays out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from gbar.protocol.aim import DIFFERENCES, RATIOS
from gbar.protocol.kinds import QUANTITIES
from gbar.web.builder.controls import (
    KEPT,
    LINES,
    NUMBER,
    NUMBERS,
    PERCENT,
    PERCENTS,
    SELECT,
    TEXT,
    TICKS,
    WHOLE,
    WHOLES,
    YES_OR_NO,
    Control,
)
from gbar.web.methods import MODELS, SPENDING


@dataclass(frozen=True)
class Question:
    name: str  # its place, with dots
    label: str
    control: Control = TEXT
    hint: str = ""
    options: Mapping[str, str] = field(default_factory=dict)
    only_for: Sequence[str] = ()  # the answers to its section's `chooser` that it goes with
    fixed: bool = False  # by the first enrolment
    key: str | None = None  # the last part of its place, where that is a user's text


@dataclass(frozen=True)
class Section:
    title: str
    questions: Sequence[Question]
    note: str = ""
    chooser: str = ""
    rows: str = ""  # if it repeats: the list that it fills
    noun: str = ""
    fixed: bool = False  # a running trial can have no more rows


@dataclass(frozen=True)
class Known:
    """The earlier answers that later questions depend on."""

    covariates: Mapping[str, str]  # each one's title, by name
    numbers: Sequence[str]
    outcome_type: str
    sites_have_chances: bool


def _yes_or_no(
    name: str, label: str, yes: str = "Yes", no: str = "No", fixed: bool = False
) -> Question:
    return Question(name, label, YES_OR_NO, options={"yes": yes, "no": no}, fixed=fixed)


def _trial(_: Known) -> list[Section]:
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
                _yes_or_no(
                    "kits", "Numbered kits", "Each participant gets one", "None", fixed=True
                ),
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


def _participants(_: Known) -> list[Section]:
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
                _yes_or_no("required", "Needed to randomize"),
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


def _sites(known: Known) -> list[Section]:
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
        _yes_or_no(f"{prefix}higher_is_better", "Which is better", *better, fixed=True),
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


def _outcomes(_: Known) -> list[Section]:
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


def _randomization(known: Known) -> list[Section]:
    kinds = {
        "gbar_neyman": "Adapt them for precision (usual)",
        "fixed": "Keep the ratio throughout",
        "neyman": "Follow each new Neyman estimate",
        "benefit": "Favour the arm that is doing better",
    }
    methods = {
        "lean": "The lean, for any design (usual)",
        "blocks": "Stratified blocks, for a fixed ratio",
        "minimization": "Minimization, for a fixed ratio",
        "": "None: a coin for each participant",
    }
    adaptive, grouped = [kind for kind in kinds if kind != "fixed"], ["blocks", "minimization"]
    at, factors = "design.balance.", {**known.covariates, "site": "The site"}
    cuts = [
        Question(
            f"{at}cuts",
            f"Groups of {known.covariates[name]}",
            NUMBERS,
            "Where each after the first starts, as in 50 65",
            only_for=grouped,
            fixed=True,
            key=name,
        )
        for name in known.numbers
    ]
    return [
        Section(
            "Shares of the arms",
            [
                Question("design.kind", "Design", SELECT, options=kinds, fixed=True),
                Question(
                    "design.burn_in",
                    "Burn-in",
                    WHOLE,
                    "Participants before it starts to adapt",
                    only_for=adaptive,
                    fixed=True,
                ),
                Question(
                    "design.min_probability",
                    "Least chance of any arm, in per cent",
                    PERCENT,
                    "Empty for 10, or less past five arms",
                    fixed=True,
                ),
            ],
            chooser="design.kind",
        ),
        Section(
            "Balance",
            [
                Question(f"{at}method", "Method", SELECT, options=methods, fixed=True),
                Question(
                    f"{at}on",
                    "Balance on",
                    TICKS,
                    "Tick none for all of them or, with blocks, for the site",
                    factors,
                    ["lean", *grouped],
                    fixed=True,
                ),
                Question(
                    f"{at}block_sizes",
                    "Block sizes",
                    WHOLES,
                    "As in 4 6. Empty for the ratio twice and three times",
                    only_for=["blocks"],
                    fixed=True,
                ),
                Question(
                    f"{at}probability",
                    "Chance of the favoured arm, in per cent",
                    PERCENT,
                    "Empty for 80",
                    only_for=["minimization"],
                    fixed=True,
                ),
                *cuts,
            ],
            chooser=f"{at}method",
        ),
    ]


_ASSUMED = {
    "continuous": [
        Question("assumed.sd", "Standard deviation", NUMBER),
        Question("assumed.mean", "Mean under control", NUMBER, "Only a ratio needs it"),
    ],
    "binary": [Question("assumed.risk", "Risk under control, in per cent", PERCENT)],
    "time_to_event": [Question("assumed.median", "Median days to the event under control", NUMBER)],
    "ordinal": [
        Question(
            "assumed.shares",
            "Per cent at each level under control",
            PERCENTS,
            "The worst first, as in 20 30 50",
        ),
    ],
    "count": [
        Question("assumed.rate", "Mean count under control", NUMBER),
        Question(
            "assumed.dispersion",
            "Dispersion",
            NUMBER,
            "The variance is mean + this × mean². Empty for 0",
        ),
    ],
}


def _size(known: Known) -> list[Section]:
    kind, aim, looks = known.outcome_type, "analysis.aim.", "analysis.looks."
    titles = {name: QUANTITIES[name].title for name in (*DIFFERENCES[kind], *RATIOS[kind])}
    titles |= {"ate": "Difference in means or risks"} if "ate" in titles else {}
    how = {
        "binary": "Write 10 points as 0.1",
        "time_to_event": "In survival, write 10 points as 0.1",
        "ordinal": "The win probability less 0.5",
    }.get(kind, "With its sign")
    timing = {"information": "Information, so that a gain ends it sooner", "": "Participants"}
    return [
        Section(
            "The effect to show",
            [
                Question(f"{aim}difference", "Difference, treatment minus control", NUMBER, how),
                Question(f"{aim}ratio", "Or a ratio, treatment over control", NUMBER),
                Question(
                    f"{aim}estimand",
                    "Measured as",
                    SELECT,
                    options={"": "The usual difference or ratio", **titles},
                ),
                Question(
                    f"{aim}margin", "Margin of non-inferiority", NUMBER, "Empty to show superiority"
                ),
                Question(f"{aim}power", "Power, in per cent", PERCENT, "Empty for 90"),
                Question("analysis.alpha", "Two-sided α", NUMBER),
            ],
        ),
        Section(
            "Size",
            [
                *_ASSUMED[kind],
                Question("assumed.dropout", "Per cent with no outcome", PERCENT, "Optional"),
                Question(
                    "planned_size",
                    "Most participants",
                    WHOLE,
                    "Empty for the size that these assumptions need",
                ),
            ],
        ),
        Section(
            "Looks",
            [
                Question(
                    f"{looks}fractions",
                    "When, in per cent of the whole",
                    PERCENTS,
                    "As in 50 75 100. Just 100 for a final analysis alone",
                ),
                Question(
                    f"{looks}by",
                    "The whole is counted in",
                    SELECT,
                    "Information needs an effect to show",
                    timing,
                ),
                Question(f"{looks}spending", "Stopping for an effect", SELECT, options=SPENDING),
                Question(
                    f"{looks}futility",
                    "Stopping for futility",
                    SELECT,
                    options={"": "None", **SPENDING},
                ),
            ],
        ),
    ]


def _analysis(known: Known) -> list[Section]:
    models = {name: text[2].upper() + text[3:] for name, text in MODELS.items()}
    factors = {**known.covariates, "site": "The site"}
    return [
        Section(
            "Analysis",
            [
                Question("analysis.outcome_model", "Outcome model", SELECT, options=models),
                Question(
                    "analysis.adjust_for", "Adjust for", TICKS, "Tick none for all of them", factors
                ),
                _yes_or_no("analysis.time_term", "Adjust for drift over the trial"),
                _yes_or_no(
                    "analysis.exclude_randomized_in_error",
                    "Those randomized in error",
                    "Are left out",
                    "Are analysed",
                ),
            ],
        ),
        Section(
            "Subgroups",
            [
                Question("name", "Name"),
                Question(
                    "covariate", "Defined by", SELECT, options={"": "Choose…", **known.covariates}
                ),
                Question(
                    "levels", "Choices that belong to it", LINES, "For a list. One on each line"
                ),
                Question("at_least", "At least", NUMBER, "For a number"),
                Question("below", "Below", NUMBER, "For a number"),
                Question("others", "", KEPT),
            ],
            rows="subgroups",
            noun="subgroup",
        ),
    ]


STEPS: dict[str, Callable[[Known], list[Section]]] = {
    "Trial": _trial,
    "Participants": _participants,
    "Sites": _sites,
    "Outcomes": _outcomes,
    "Randomization": _randomization,
    "Size": _size,
    "Analysis": _analysis,
}
