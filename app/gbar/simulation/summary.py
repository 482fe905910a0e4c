"""Operating characteristics, each with its Monte Carlo error."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from gbar.inference.intervals import critical_z
from gbar.protocol.kinds import QUANTITIES
from gbar.simulation.error_rates import family_rows, monitoring
from gbar.simulation.measured import fields, ratio, squares
from gbar.simulation.replications import Study
from gbar.simulation.report import Predictability, Report, Row, Stopping, estimand_label
from gbar.simulation.results import Results
from gbar.simulation.scenario import ANCOVA, BLOCKS, RIVALS
from gbar.simulation.truth import Truth
from gbar.simulation.verdicts import conclude, of_stopping
from gbar.simulation.yardstick import yardsticks

_REPORTED = {"identity": float, "log": np.exp, "logit": expit}


def summarize(study: Study, truth: Truth, results: Results) -> Report:
    scenario = study.scenario
    if study.rule:
        return _stopped(study, results)

    def rows(designs: list[str], estimators: list[str]) -> list[Row]:
        questions, sizes = enumerate(scenario.questions), range(len(scenario.analysis_sizes))
        return [
            _row(study, truth, results, study.designs.index(d), q, study.estimators.index(e), s)
            for d, (q, question), e, s in product(designs, questions, estimators, sizes)
            if not np.isnan(truth.values[s, q])
            and (e != ANCOVA or (question.estimand, question.outcome) == ("ate", None))
        ]

    own = rows(list(scenario.compared_designs), list(scenario.estimators))
    beside = list(yardsticks(study, truth, results))
    # The protocol's own design leads, and the whole family comes before its comparisons.
    last = [y for y in beside if (y.rival, y.n) == (BLOCKS, scenario.analysis_sizes[-1])]
    last = [y for y in last if y.estimand == last[0].estimand]
    last.sort(key=lambda y: y.design != scenario.protocol.design.kind)
    return Report(
        best_practice=last[0] if last else None,
        scenario=scenario,
        replications=study.replications,
        seed=study.seed,
        oracle_bound=truth.oracle_bound,
        equal_bound=truth.equal_bound,
        yardsticks=beside,
        rows=own,
        rival_rows=rows([name for name in study.designs if name in RIVALS], [ANCOVA]),
        families=list(family_rows(study, truth, results)),
        predictability=[
            Predictability.model_validate({"design": name} | fields({"guessed_right": guessed}))
            for name, guessed in zip(study.designs, results.guessed.T, strict=True)
        ],
        monitoring=list(monitoring(study, truth, results)),
        verdicts=conclude(study, truth, last, own),
    )


def _stopped(study: Study, results: Results) -> Report:
    by_design, found = dict(zip(study.designs, results.endings.transpose(1, 2, 0), strict=True)), []
    for design, (shown, crossed, sizes) in by_design.items():
        figures: dict[str, ArrayLike] = {"power": shown, "crossed": crossed, "mean_size": sizes}
        figures["reached_planned_size"] = sizes == study.scenario.protocol.planned_size
        if BLOCKS in by_design and design != BLOCKS:
            figures["against_best_practice"] = ratio(sizes, by_design[BLOCKS][2])
        found.append(Stopping.model_validate({"design": design} | fields(figures)))
    nothing = ("yardsticks", "rows", "rival_rows", "families", "predictability", "monitoring")
    return Report.model_validate(
        dict.fromkeys(("best_practice", "oracle_bound", "equal_bound"))
        | {name: [] for name in nothing}
        | {"scenario": study.scenario, "replications": study.replications, "seed": study.seed}
        | {"stopping": found, "verdicts": [of_stopping(one) for one in found]}
    )


def _row(study: Study, truth: Truth, results: Results, d: int, q: int, e: int, s: int) -> Row:
    scenario = study.scenario
    question, size, true = scenario.questions[q], scenario.analysis_sizes[s], truth.values[s, q]
    all_values = results.values[:, d, s, q, e]
    usable = ~np.isnan(all_values)
    values = all_values[usable]
    figures: dict[str, ArrayLike] = {}
    if len(values) > 1:
        z = critical_z(scenario.protocol.analysis.alpha)
        error, index = values - true, (usable, d, s, q, e)
        misses = results.scores(index, true) > z
        figures = {
            "bias": error,
            "variance": squares(values),
            "mse": error**2,
            "coverage": ~misses,
            "oracle_coverage": np.abs(error) <= z * values.std(ddof=1),
            "power": results.scores(index, 0) > z,
            "type_1_error": misses,
        }
    if study.baseline in study.designs:
        pair = np.array(
            [all_values, results.values[:, study.designs.index(study.baseline), s, q, e]]
        )
        pair = pair[:, ~np.isnan(pair).any(axis=0)]
        if pair.shape[1] > 1 and np.ptp(pair, axis=1).all():
            ours, theirs = map(squares, pair)
            figures["relative_variance"] = ratio(ours, theirs)
            figures["patients_saved"] = size * (ratio(theirs, ours) - 1)
    family, asked = scenario.final.comparisons, question.comparison(scenario.final)
    is_bounded = scenario.has_rivals(question) and not question.subgroup and asked in family
    if truth.oracle_bounds is not None and is_bounded and study.designs[d] not in RIVALS:
        c = family.index(asked)
        figures["variance_bound"] = truth.oracle_bounds[c] + results.excess[:, d, s, c]
    return Row.model_validate(
        {
            "design": study.designs[d],
            "estimator": study.estimators[e],
            "estimand": estimand_label(question),
            **question.model_dump(include={"arm", "versus", "contrast"}),
            "n": size,
            "truth": _REPORTED[QUANTITIES[question.estimand].scale](true),
            "not_estimable": int(np.sum(~usable)),
        }
        | fields(figures)
    )
