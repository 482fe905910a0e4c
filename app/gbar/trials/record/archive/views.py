"""An archive's files for people and statistics packages. Each follows from its history."""

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import zip_longest

import numpy as np

from gbar.errors import InvalidInput, NotEstimable
from gbar.inference.estimands import Question
from gbar.protocol import Protocol, parse
from gbar.storage.bundle import BundleReader, BundleWriter
from gbar.tabular.by_arm import for_arm
from gbar.trials.record.verification.records import Mismatch
from gbar.trials.record.verification.replay import replaying
from gbar.trials.record.verification.results import Results, agree
from gbar.trials.results.cut import Cut
from gbar.trials.results.exports import (
    Columns,
    analysis_columns,
    as_csv,
    conduct_columns,
    unit_columns,
)
from gbar.trials.state import TrialState

_PROTOCOL, _ESTIMATES, _ANALYSIS = "protocol.json", "estimates.json", "analysis.csv"
# Another processor may round columns that start so differently. The rest must match to the letter.
_FITTED = ("average_design", "first_arm", "second_arm", "initial", "response")


def write_views(bundle: BundleWriter, state: TrialState, at: str, results: Results) -> None:
    cut = Cut.of(state, at)
    bundle.document(_PROTOCOL, state.protocol.model_dump(mode="json"))
    bundle.document(_ESTIMATES, _estimates(state, cut, results))
    for name, columns in _tables(state, cut, results):
        bundle.text(name, as_csv(columns))


def check_views(
    bundle: BundleReader, state: TrialState, at: str, method: int, results: Results
) -> None:
    with replaying("manifest.json (created_at)"):
        cut = Cut.of(state, at)
    protocol, estimates = bundle.document(_PROTOCOL), bundle.document(_ESTIMATES)
    try:
        is_latest = parse(Protocol, protocol).model_dump() == state.protocol.model_dump()
    except InvalidInput:
        is_latest = False
    if not is_latest:
        raise Mismatch(f"{_PROTOCOL}: it is not the last protocol in history")

    repeatable = results.is_repeatable(method)
    if repeatable:
        again = _estimates(state, cut, results)
        if not agree(estimates, again):
            raise Mismatch(f"{_ESTIMATES}: the estimates do not follow from history")
        results.found.count("estimates", sum("result" in item for item in again))
    for name, columns in _tables(state, cut, results):
        if repeatable or name != _ANALYSIS:
            _check_csv(name, bundle.lines(name), columns, state.protocol)
            results.found.count("CSV files")


def _questions(protocol: Protocol) -> Iterator[Question]:
    """The primary analysis, and every other that the protocol names."""
    yield Question()
    for subgroup in protocol.analysis.subgroups:
        yield Question(subgroup=subgroup.name)
    regimes = [policy.name for policy in protocol.analysis.policies]
    if protocol.later_stages:
        regimes += [",".join(arms) for arms in protocol.fixed_regimes]
    for regime in regimes:
        yield Question(estimand="regime_mean", regime=regime)
    for outcome in protocol.secondary_outcomes:
        yield Question(outcome=outcome.name)


def _estimates(state: TrialState, primary: Cut, results: Results) -> list[dict[str, object]]:
    items = []
    for question in (asked.resolved(state.protocol) for asked in _questions(state.protocol)):
        cut = Cut.of(state, primary.at, question.outcome) if question.outcome else primary
        item: dict[str, object] = {"question": question.model_dump(exclude_none=True)}
        try:
            answer = (
                cut.estimate if cut.protocol.is_one_pair or question.regime else cut.comparisons
            )
            item["result"] = answer(question, results.design(cut)).model_dump(mode="json")
        except NotEstimable as error:
            item["warnings"] = [str(error)]
        items.append(item)
    return items


def _tables(state: TrialState, cut: Cut, results: Results) -> Iterator[tuple[str, Columns]]:
    yield "units.csv", unit_columns(cut) | conduct_columns(state, cut.at)
    with suppress(NotEstimable):
        design = results.design(cut)
        units, stages = design.shape[:2]
        names = [for_arm("average_design", arm) for arm in cut.protocol.arms]
        if len(names) == 2:
            names = ["first_arm", "second_arm"]
        yield (
            "average_design.csv",
            {
                "sequence": np.repeat(cut.analyzed + 1, stages).tolist(),
                "stage" if cut.reach is None else "interval": list(range(1, stages + 1)) * units,
                **{name: design[:, :, arm].ravel().tolist() for arm, name in enumerate(names)},
            },
        )
        if not cut.protocol.later_stages:
            yield _ANALYSIS, analysis_columns(cut, design)


def _check_csv(name: str, lines: Iterable[str], columns: Columns, protocol: Protocol) -> None:
    computed = csv.reader(io.StringIO("".join(as_csv(columns)), newline=""))
    covariates = {covariate.name for covariate in protocol.all_covariates}
    fitted = [column.startswith(_FITTED) and column not in covariates for column in columns]
    pairs = zip_longest(csv.reader(lines), computed, fillvalue=list[str]())
    try:
        for number, (stored, again) in enumerate(pairs, start=1):
            if stored != again and not (
                len(stored) == len(again) and all(map(_same_cell, stored, again, fitted))
            ):
                raise Mismatch(f"{name} (line {number}): it does not follow from history")
    except csv.Error:
        raise Mismatch(f"{name}: it is not CSV") from None


def _same_cell(stored: str, computed: str, fitted: bool) -> bool:
    with suppress(ValueError):
        return stored == computed or (fitted and agree(float(stored), float(computed)))
    return False
