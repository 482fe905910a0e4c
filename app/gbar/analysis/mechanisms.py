"""How a file's arms were assigned, as the designs that the estimators weight by."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gbar.analysis import columns
from gbar.analysis.dataset import Dataset
from gbar.analysis.levels import ABSENT, Levels, some
from gbar.analysis.options import Options
from gbar.arrays import Floats, Ints
from gbar.errors import InvalidInput, NotEstimable, shown
from gbar.learners.additive import Caution, Regression
from gbar.learners.basis import Layout
from gbar.learners.outcome import Predictors
from gbar.protocol.design import MAX_SITES

_LEAST_TO_MODEL = 15  # units in each arm of a site, for its mechanism to depend on covariates
_SURPRISE = 9.0  # a log likelihood ratio that a true design passes under once in 8,000 trials
_FAR = 3.3  # standard errors, which a true design passes once in 1,000


@dataclass(frozen=True)
class Mechanism:
    """Chances of the treatment, one for each unit. Either may be unknown."""

    average: Floats | None
    own: Floats | None
    note: str
    sites: Ints | None = None

    @property
    def _chance(self) -> Floats:
        chance = self.average if self.own is None else self.own
        assert chance is not None
        return np.clip(chance, 1e-9, 1 - 1e-9)

    def chance_of(self, arms: Ints) -> Floats:
        """Each unit's chance of the arm that it got, as near as is known."""
        return np.where(arms == 1, self._chance, 1 - self._chance)

    def warnings(self, data: Dataset) -> list[str]:
        """Signs that these are not the probabilities that assigned these arms."""
        chance = self._chance
        signs = 2 * data.arms - 1
        reversed_fits_better = -signs @ np.log(chance / (1 - chance)) > _SURPRISE
        is_far = abs(np.sum(data.arms - chance)) > _FAR * np.sqrt(chance @ (1 - chance))
        control, treatment = map(shown, data.arm_labels)
        if reversed_fits_better:
            return [
                f"The probabilities look like those of {control}, and must be those of the "
                f"treatment, {treatment}. If they are reversed, this estimate is wrong."
            ]
        if is_far:
            return [
                f"{data.arms.mean():.1%} of units got {treatment}, but the design gives "
                f"{chance.mean():.1%}. If the design is misstated, this estimate may be biased."
            ]
        return []


def read_mechanism(data: Dataset, options: Options, known: Mapping[str, float | str]) -> Mechanism:
    """`known` holds the sites' mechanisms, and is empty if they are to be estimated."""
    if options.probability is not None:
        constant = np.full(len(data.arms), options.probability)
        note = f"Every unit had a chance of {options.probability:g} of the treatment."
        return Mechanism(constant, constant, note)
    if options.site is not None:
        return _by_site(data, options.site, known)
    average, own = (
        None if name is None else _possible(data, name, columns.probabilities(data.table, name))
        for name in (options.average_design, options.own_probability)
    )
    if average is not None:
        return Mechanism(average, own, f"Column {shown(options.average_design)} gives ḡ.")
    note = (
        "Only AD estimators apply. ADL estimators need ḡ, the mean of every unit's randomization "
        "function at each unit's covariates, and units' own probabilities do not determine it."
    )
    return Mechanism(None, own, note)


def _by_site(data: Dataset, column: str, known: Mapping[str, float | str]) -> Mechanism:
    """ḡ(w) is the sites' functions at w, weighted by the sites' sizes."""
    sites = columns.levels_of(data.table, column, known)
    if (absent := sites.codes == ABSENT).any():
        cause = "has no value; allowed: a site in every row with an arm."
        raise data.table.refusal(data.table.first(absent), column, cause)
    sizes = np.bincount(sites.codes)
    if len(sizes) > MAX_SITES or (not known and len(sizes) > len(data.arms) / 2):
        raise InvalidInput(
            f"site: column {shown(column)} has {len(sizes):,} different values in "
            f"{len(data.arms):,} rows ({some(sites.labels, 3)}), so it does not look like a site."
        )
    function = _Stated(data, column, sites, known) if known else _Estimated(data, sites)
    average, own = np.zeros(len(data.arms)), np.empty(len(data.arms))
    for site, size in enumerate(sizes):
        chance, members = function.of(site), sites.codes == site
        average += size / len(data.arms) * chance
        own[members] = chance[members]
    if np.isin(own, (0, 1)).all() and np.ptp(average) == 0:
        raise NotEstimable(
            "Every site gave one arm only, so the treatment's effect cannot be told from the "
            "sites' own. If whole sites were randomized, use a method for cluster trials."
        )
    source = "as given" if known else "estimated from the data"
    note = f"ḡ pools the mechanisms of {len(sizes):,} sites, {source}."
    return Mechanism(np.clip(average, 0, 1), _possible(data, column, own), note, sites.codes)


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
            return columns.probabilities(self._table, chance)
        return np.full(len(self._table), chance)


class _Estimated:
    """A site's share treated, or a logistic fit where the arm clearly follows the covariates."""

    def __init__(self, data: Dataset, sites: Levels) -> None:
        self._arms, self._sites = data.arms, sites.codes
        predictors = Predictors(data.covariates, tuple(map(len, data.levels)))
        self._features, blocks = predictors.expand(smooth=True)
        self._layout = Layout.of(blocks)
        # Most sites randomize at a constant ratio, so a term needs more than the usual evidence.
        evidence = 4 + 2 * np.log(len(blocks) * len(sites.labels))
        self._caution = Caution.uniform(self._layout, np.inf, evidence, np.inf)

    def of(self, site: int) -> Floats:
        members = self._sites == site
        arms = self._arms[members]
        if self._features.shape[1] == 1 or np.bincount(arms, minlength=2).min() < _LEAST_TO_MODEL:
            return np.full(len(members), arms.mean())
        regression = Regression.of(self._features[members], np.zeros_like(arms), self._layout)
        return regression.fit(arms * 1.0, "logit", self._caution).predict(self._features)[:, 0]


def _possible(data: Dataset, column: str, chance: Floats) -> Floats:
    if (impossible := chance == 1 - data.arms).any():
        row = data.table.first(impossible)
        arm = shown(data.arm_labels[data.arms[row]])
        cause = (
            f"the chance of the treatment is {chance[row]:g}, yet the unit got "
            f"{arm}. Correct the arm or the probability."
        )
        raise data.table.refusal(row, column, cause)
    return chance


def as_design(chance: Floats | None) -> Floats | None:
    """Units × one stage × arms."""
    return None if chance is None else np.stack([1 - chance, chance], axis=1)[:, None]
