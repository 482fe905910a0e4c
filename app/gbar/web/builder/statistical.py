"""The steps that say how the trial is randomized, sized and analysed."""

from gbar.planning.words import SPENDING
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
    TICKS,
    WHOLE,
    WHOLES,
)
from gbar.web.builder.questions import Known, Question, Section, yes_or_no
from gbar.web.methods import MODELS


def randomization(known: Known) -> list[Section]:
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


def size(known: Known) -> list[Section]:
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


def analysis(known: Known) -> list[Section]:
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
                yes_or_no("analysis.time_term", "Adjust for drift over the trial"),
                yes_or_no(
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
