"""A methods paragraph, written from the protocol."""

from collections.abc import Iterator

from gbar.design.engine import LEAST_OUTCOMES_TO_FIT
from gbar.design.versions import GROWTH_STARTS_AT
from gbar.inference.initial import Modelling
from gbar.learners.means import FOLDS
from gbar.planning.words import SPENDING, series
from gbar.protocol import Protocol
from gbar.protocol.balance import Balancing
from gbar.web.rendering import counted

MODELS = {
    "spline": "a penalised additive spline model",
    "glm": "a generalised linear model with main effects",
    "super_learner": "a Super Learner ensemble",
}
_DISCLOSURES = {
    "open": "Sites are told the arm and its probability.",
    "concealed": "Sites are told the arm, but not its probability.",
    "blinded": "Sites are told only a code, which does not show the arm.",
}
_NEYMAN = (
    "the Neyman allocation, which shares participants between the arms in proportion to the "
    "outcome's estimated standard deviations"
)


def methods(protocol: Protocol) -> str:
    return " ".join([*_allocation(protocol), *_analysis(protocol), *_monitoring(protocol)])


def _allocation(protocol: Protocol) -> Iterator[str]:
    design, (control, *others) = protocol.design, protocol.arms
    arms = series([f"{control} (the control)", *others], "or")
    yield f"Participants are randomized individually to {arms}."
    if design.site_probabilities:
        low, high = min(design.site_probabilities.values()), max(design.site_probabilities.values())
        yield f"The probability of {others[0]} is fixed for each site, from {low:g} to {high:g}."
    elif design.kind == "fixed":
        yield f"{_shares(protocol, 'fixed at ')}."
    else:
        yield from _adaptation(protocol)
    if protocol.balancing:
        yield _balance(protocol.balancing)
    for number, stage in enumerate(protocol.later_stages, start=2):
        who = "those who meet the protocol's conditions" if stage.randomize_if else "participants"
        yield (
            f"At stage {number}, {who} are randomized to {stage.arms[0]} or {stage.arms[1]}, "
            "under the version of the design that was in force at their enrolment."
        )
    yield _DISCLOSURES[protocol.disclosure]
    if protocol.kits:
        yield "Each gets a numbered kit, chosen at random among their arm's at the site."


def _shares(protocol: Protocol, how: str = "") -> str:
    """The committee's open part has this too, so it does not tell which arms are closed."""
    if len(protocol.arms) == 2:
        return f"The probability of {protocol.arms[1]} is {how}{protocol.shares[1]:.3g}"
    ratio = ":".join(f"{part:g}" for part in protocol.design.ratio or [1] * len(protocol.arms))
    return f"Among the arms that are open, the ratio is {how}{ratio}"


def _balance(balancing: Balancing) -> str:
    settings = balancing.settings
    titles = [covariate.title for covariate in balancing.columns.values()]
    factors = series(titles + ["the site"] * balancing.by_site)
    if settings.method == "blocks":  # their sizes would help a recruiter to predict
        return f"Arms are drawn in permuted blocks{factors and f', stratified by {factors}'}."
    factors = factors or "the arms' sizes"
    if settings.method == "minimization":
        return (
            f"Arms are drawn by minimization on {factors}, which gives the favoured arm with "
            f"probability {settings.probability:g}."
        )
    return (
        f"Each draw leans symmetrically around the design's probabilities to balance {factors}, "
        f"with a strength of {settings.strength:g}."
    )


def _adaptation(protocol: Protocol) -> Iterator[str]:
    design, names = protocol.design, [covariate.title for covariate in protocol.covariates]
    given = f" given {series(names)}" if names else ""
    yield (
        f"{_shares(protocol)} until {counted(design.burn_in, 'participant')} are enrolled and "
        f"each arm has {LEAST_OUTCOMES_TO_FIT} outcomes."
    )
    if len(protocol.arms) > 2:
        given += ", weighted to give the planned comparisons their least summed variance"
    if design.kind == "gbar_neyman":
        yield (
            "After that it is chosen so that the average of all the randomization functions issued "
            f"so far (the average design, ḡ) approaches {_NEYMAN}{given}."
        )
    elif design.kind == "neyman":
        yield f"After that it follows {_NEYMAN}{given}."
    else:
        yield (
            f"After that it leans toward the arm with the better estimated outcome{given}, and "
            f"leans fully at a difference of {design.benefit_margin:g}. The limit on that lean "
            f"is relaxed every {counted(design.decay_every, 'participant')}."
        )
    if design.kind != "benefit":
        yield "The estimates are shrunk toward equal variances, less as evidence grows."
        if protocol.later_stages:
            yield "Earlier stages aim at the least summed variance of the embedded regimes' means."
    every = "enrolment" if design.refit_every == 1 else f"{design.refit_every:,} enrolments"
    slower = (
        f" (past {GROWTH_STARTS_AT:,} participants, no more often than the trial grows by "
        f"{100 * design.refit_growth:g}%)"
    )
    yield f"The design is updated every {every}{slower if design.refit_growth else ''}."
    if (low := design.min_probability) and len(protocol.arms) > 2:
        yield f"Each open arm's probability is at least {low:g}."
    elif low:
        yield f"Probabilities are kept between {low:g} and {1 - low:g}."
    elif design.kind != "benefit":
        yield "Probabilities may reach 0 or 1."


def _analysis(protocol: Protocol) -> Iterator[str]:
    plan, outcome = protocol.analysis, protocol.outcome
    kind, between = outcome.kind, "the arms"
    measure = kind.estimands[kind.default_estimand].title.lower()
    measure += f" at {outcome.horizon_days:g} days" if outcome.horizon_days else ""
    if plan.contrasts:
        between = f"the arms in each contrast ({series([one.name for one in plan.contrasts])})"
    elif not protocol.is_one_pair:
        between = "each arm and its concurrent controls"
    if protocol.later_stages:
        between = "giving the second arm at every stage and giving the first"
    yield (
        f"The {measure} between {between} is estimated by targeted maximum "
        "likelihood with weights from ḡ, averaged over the analysed participants (ADL-TMLE)"
        + (", by sequential regression." if protocol.later_stages else ".")
    )
    adjusted_for = plan.adjust_for
    terms = [
        c.title for c in protocol.all_covariates if adjusted_for is None or c.name in adjusted_for
    ]
    by_site = Modelling.of(protocol).site_term
    terms += ["the site"] * (by_site and len(protocol.sites) > 1)
    terms += ["the order of enrolment"] * plan.time_term
    if terms or protocol.later_stages:
        adjusted = f", adjusted for {series(terms)}" if terms else ""
        model = MODELS[plan.outcome_model]
        if plan.outcome_model == "super_learner":
            yield f"The initial fit is {model}{adjusted}, cross-fitted in {FOLDS} folds."
        else:
            yield f"The initial fit is {model}{adjusted}, with residuals corrected for leverage."
    else:
        yield "The initial fit is each arm's mean."
    if by_site and not protocol.sites:
        yield "If participants come from several sites, it is adjusted for the site too."
    yield "Participants are analysed in the arm they were randomized to" + (
        ", leaving out those randomized in error." if plan.exclude_randomized_in_error else "."
    )
    if kind.times:
        lag = outcome.reporting_lag_days
        yield (
            f"Follow-up counts up to {f'{lag:g} days before ' if lag else ''}the data cut. For "
            "each time of follow-up, ḡ is averaged over those who could have reached it. "
            "Censoring is allowed for by weighting with a Cox model on the arm and the covariates."
        )
    elif outcome.follow_up_days is None:
        yield "They enter the analysis once their outcome is reported or is known to be missing."
    else:
        yield (
            f"They enter the analysis when their {outcome.follow_up_days:g}-day follow-up has "
            "ended, or when the trial is locked; an outcome that is absent then counts as missing."
        )
    yield (
        "Missing outcomes are allowed for by weighting with a fitted probability of being "
        "observed. Standard errors come from the influence curve, and intervals use Student's t "
        "where few participants or heavy tails make them uncertain."
    )
    if names := [one.title for one in protocol.secondary_outcomes]:
        yield (
            f"Secondary outcomes ({series(names)}) are analysed likewise, each with its own ḡ. "
            "They do not steer the design, and are not adjusted for their number."
        )
    if len(protocol.comparisons) > 1:
        yield (
            "Intervals and p-values are adjusted over the comparisons by Dunnett's method, with "
            "correlations from the influence curves."
        )


def _monitoring(protocol: Protocol) -> Iterator[str]:
    plan = protocol.analysis
    if target := plan.target(protocol.outcome):
        name = protocol.outcome.kind.estimands[target.estimand].title.lower()
        yield f"The trial aims at {target.sentence.replace(target.estimand, f'the {name}')}."
    if (looks := plan.schedule) is None:
        yield f"Tests are two-sided at α = {plan.alpha:g}, and no interim looks are planned."
        return
    shares, size = series([f"{100 * f:.3g}%" for f in looks.fractions]), protocol.planned_size
    if plan.by_information:
        most = f", with at most {size:,} participants" if size else ""
        yield f"Looks are planned at {shares} of the information that this needs{most}."
    elif protocol.outcome.horizon_days:
        yield f"Looks are planned when {shares} of {size:,} could have reached the horizon."
    else:
        yield f"Looks are planned at {shares} of {size:,} analysed participants."
    alpha = f"one-sided α of {plan.alpha / 2:g}" if target else f"two-sided α of {plan.alpha:g}"
    yield (
        f"Boundaries come from Lan-DeMets spending of {SPENDING[looks.spending]} type, at the "
        f"points actually reached, with a {alpha} in all. Their error rate under an adaptive "
        "design rests on simulation."
    )
    if looks.futility:
        yield f"Futility boundaries of {SPENDING[looks.futility]} type spend β, and do not bind."
