"""How a file's arms were assigned, as the designs that the estimators weight by."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from gbar.analysis import columns, designs
from gbar.analysis.arms import position
from gbar.analysis.dataset import Dataset
from gbar.analysis.levels import ABSENT, Levels, some
from gbar.analysis.options import Options
from gbar.arrays import Floats, Ints, given
from gbar.errors import InvalidInput, NotEstimable, shown
from gbar.learners.additive import Caution, Regression
from gbar.learners.basis import Layout
from gbar.learners.outcome import Predictors

_LEAST_TO_MODEL = 15  # units in each arm of a site, for its mechanism to depend on covariates
_SURPRISE = 9.0  # a log likelihood ratio that a true design passes under once in 8,000 trials
_RARE = 0.001  # how often a true design's counts bring a warning


@dataclass(frozen=True)
class Mechanism:
    """The designs, as units × stages × arms. Either may be unknown."""

    average: Floats | None
    own: Floats | None
    note: str
    sites: Ints | None = None

    @property
    def _chances(self) -> Floats:
        design = self.average if self.own is None else self.own
        assert design is not None
        return np.clip(design[:, 0], 1e-9, 1 - 1e-9)

    def chance_of(self, arms: Ints) -> Floats:
        """Each unit's chance of the arm that it got, as near as is known."""
        return given(self._chances, arms)

    def warnings(self, data: Dataset) -> list[str]:
        """Signs that these are not the probabilities that assigned these arms."""
        chances, labels = self._chances, list(map(shown, data.arm_labels))
        is_pair = len(labels) == 2
        if is_pair:
            for_reversed = np.log(given(chances, 1 - data.arms) / given(chances, data.arms)).sum()
            if for_reversed > _SURPRISE:
                return [
                    f"The probabilities look like those of {labels[0]}, and must be those of the "
                    f"treatment, {labels[1]}. If they are reversed, this estimate is wrong."
                ]
        counts = np.bincount(data.arms, minlength=len(labels))
        spreads = np.sqrt(np.sum(chances * (1 - chances), axis=0))
        distances = np.abs(counts - chances.sum(axis=0)) / spreads
        arm = 1 if is_pair else int(np.argmax(distances))
        if 2 * ndtr(-distances[arm]) * (1 if is_pair else len(labels)) < _RARE:
            return [
                f"{counts[arm] / counts.sum():.1%} of units got {labels[arm]}, but the design "
                f"gives {chances[:, arm].mean():.1%}. If the design is misstated, this estimate "
                "may be biased."
            ]
        return []


def read_mechanism(data: Dataset, options: Options, known: Mapping[str, float | str]) -> Mechanism:
    """`known` holds the sites' mechanisms, and is empty if they are to be estimated."""
    count = len(data.arm_labels)
    if count > 2 and (options.probability is not None or (options.pools_sites and known)):
        field = "site_probabilities" if options.probability is None else "probability"
        raise InvalidInput(f"{field}: is for two arms, and there are {count}. Give the `ratio`.")
    if data.later_labels and (options.ratio or options.pools_sites):
        raise InvalidInput(
            "With several stages, say how arms were assigned with `probability`, "
            "`average_design` or `own_probability`."
        )
    if (chance := options.probability) is not None:
        design = designs.constant(data, [1 - chance, chance])
        stages = ", and of the second arm at each later stage" * bool(data.later_labels)
        note = f"Every unit had a chance of {chance:g} of the treatment{stages}."
        return Mechanism(design, design, note)
    if options.ratio:
        parts = _parts(data, options.ratio)
        design, ratio = designs.constant(data, parts), ":".join(f"{part:g}" for part in parts)
        note = f"Units were assigned to {some(data.arm_labels, count)} in the ratio {ratio}."
        return Mechanism(design, design, note)
    if options.site is not None and options.pools_sites:
        return _by_site(data, options.site, known)
    own = None if options.own_probability is None else designs.own(data, options.own_probability)
    if (name := options.average_design) is not None:
        source = f"Column {shown(name)} gives" if count == 2 else f"Columns {shown(name)}.ARM give"
        return Mechanism(designs.average(data, name), own, f"{source} ḡ.")
    note = (
        "Only AD estimators apply. ADL estimators need ḡ, the mean of every unit's randomization "
        "function at each unit's covariates, and units' own probabilities do not determine it."
    )
    return Mechanism(None, own, note)


def _parts(data: Dataset, ratio: Mapping[str, float]) -> list[float]:
    """In the order of the arms."""
    labels, parts = data.arm_labels, dict[int, float]()
    for label, part in ratio.items():
        arm = position(data.table, data.arm_name, labels, label)
        if arm is None or arm in parts:
            raise InvalidInput(
                f"ratio: got {shown(label)}; allowed: each of {some(labels, len(labels))} once"
            )
        parts[arm] = part
    for arm, label in enumerate(labels):
        if arm not in parts:
            cause = f"{shown(label)} has no part in the ratio, which names {some(ratio, 12)}."
            if not (rows := data.arms == arm).any():
                raise InvalidInput(f"ratio: {cause}")
            cause += " Add it, or correct it if it is a slip."
            raise data.table.refusal(data.table.first(rows), data.arm_name, cause)
    return [parts[arm] for arm in range(len(labels))]


def _by_site(data: Dataset, column: str, known: Mapping[str, float | str]) -> Mechanism:
    """ḡ(w) is the sites' functions at w, weighted by the sites' sizes."""
    sites = columns.levels_of(data.table, column, known)
    if (absent := sites.codes == ABSENT).any():
        cause = "has no value; allowed: a site in every row with an arm."
        raise data.table.refusal(data.table.first(absent), column, cause)
    sizes = np.bincount(sites.codes)
    columns.require_sites(column, sites, len(data.arms) / (1 if known else 2))
    if data.offered is not None:
        raise InvalidInput(
            "site: cannot give the design of a trial whose arms opened and closed. Give the "
            "`ratio`, `average_design` or `own_probability` as well."
        )
    function = _Stated(data, column, sites, known) if known else _Estimated(data, sites)
    average, own = np.zeros((2, len(data.arms), len(data.arm_labels)))
    for site, size in enumerate(sizes):
        chance, members = function.of(site), sites.codes == site
        average += size / len(data.arms) * chance
        own[members] = chance[members]
    if np.isin(own, (0, 1)).all() and not np.ptp(average, axis=0).any():
        raise NotEstimable(
            "Every site gave one arm only, so the treatment's effect cannot be told from the "
            "sites' own. If whole sites were randomized, use a method for cluster trials."
        )
    source = "as given" if known else "estimated from the data"
    note = f"ḡ pools the mechanisms of {len(sizes):,} sites, {source}."
    designs.possible(data, [column] * own.shape[1], own)
    return Mechanism(np.clip(average, 0, 1)[:, None], own[:, None], note, sites.codes)


class _Stated:
    """A site's function is a constant, or a column that holds its value at every unit."""

    def __init__(
        self, data: Dataset, column: str, sites: Levels, known: Mapping[str, float | str]
    ) -> None:
        self._table = data.table
        self._known: dict[int | None, float | str] = {}
        for label, chance in known.items():
            if (site := sites.find(label)) is not None and site in self._known:
                raise InvalidInput(f"site_probabilities: {shown(label)} comes twice")
            self._known[site] = chance
        for site, label in enumerate(sites.labels):
            if site not in self._known:
                cause = f"got {shown(label)}; the sites with a probability are {some(known)}."
                raise data.table.refusal(data.table.first(sites.codes == site), column, cause)

    def of(self, site: int) -> Floats:
        chance = self._known[site]
        if isinstance(chance, str):
            return designs.pair(columns.probabilities(self._table, chance))
        return designs.pair(np.full(len(self._table), chance))


class _Estimated:
    """A site's shares, or logistic fits where the arm clearly follows the covariates."""

    def __init__(self, data: Dataset, sites: Levels) -> None:
        self._arms, self._sites, self._count = data.arms, sites.codes, len(data.arm_labels)
        predictors = Predictors(data.covariates, tuple(map(len, data.levels)))
        self._features, blocks = predictors.expand(smooth=True)
        self._layout = Layout.of(blocks)
        # Most sites randomize at a constant ratio, so a term needs more than the usual evidence.
        evidence = 4 + 2 * np.log(len(blocks) * len(sites.labels))
        self._caution = Caution.uniform(self._layout, np.inf, evidence, np.inf)

    def of(self, site: int) -> Floats:
        members = self._sites == site
        arms = self._arms[members]
        counts = np.bincount(arms, minlength=self._count)
        if self._features.shape[1] == 1 or counts.min() < _LEAST_TO_MODEL:
            return np.tile(counts / len(arms), (len(members), 1))
        regression = Regression.of(self._features[members], np.zeros_like(arms), self._layout)

        def chance(arm: int) -> Floats:
            fitted = regression.fit((arms == arm) * 1.0, "logit", self._caution)
            return fitted.predict(self._features)[:, 0]

        if self._count == 2:
            return designs.pair(chance(1))
        chances = np.column_stack([chance(arm) for arm in range(self._count)])
        return chances / chances.sum(axis=1, keepdims=True)
