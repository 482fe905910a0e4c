"""What a protocol allows, but its author should think about."""

from gbar.protocol.trial import Protocol
from gbar.protocol.values import listed

_USUAL_SIZE = 1000  # where none is planned


def warnings(protocol: Protocol) -> list[str]:
    """These tell of the design, so they are for those who may see it."""
    checks = (_unfilled_strata, _lean_without_room, _arms_never_compared)
    return [warning for check in checks if (warning := check(protocol))]


def _unfilled_strata(protocol: Protocol) -> str | None:
    balancing = protocol.balancing
    if balancing is None or balancing.settings.method != "blocks":
        return None
    strata, size = balancing.strata(len(protocol.known_sites)), protocol.planned_size
    block = max(balancing.block_sizes)
    if strata * block <= (size or _USUAL_SIZE):
        return None
    return (
        f"design.balance: {strata:,} strata need {strata * block:,} units to fill one block of "
        f"{block} each, and {f'{size:,} are' if size else 'no size is'} planned. Blocks that stay "
        "unfilled do not balance. Use fewer factors, or the lean, which has no strata."
    )


def _lean_without_room(protocol: Protocol) -> str | None:
    design, least = protocol.design, min(filter(None, protocol.shares))
    if design.balance is None or design.balance.method != "lean":
        return None
    # An adaptive design moves its shares, but the least of them cannot pass an equal one.
    most = least if design.kind == "fixed" else 1 / len(protocol.open_arms)
    if most > design.min_probability + 1e-9:
        return None
    return (
        f"design.balance: the lean never takes an arm's chance below min_probability "
        f"({design.min_probability:g}), and one arm's share is only {most:.3g}, so nothing will be "
        "balanced. Set a lower min_probability before the first enrolment."
    )


def _arms_never_compared(protocol: Protocol) -> str | None:
    compared = {arm for comparison in protocol.comparisons for arm in comparison.arms}
    if not (left := [protocol.arms[arm] for arm in protocol.open_arms if arm not in compared]):
        return None
    return (
        f"analysis.contrasts: none has {listed(left)}. Comparisons and looks test the contrasts "
        "alone, so add one if that arm is to be tested."
    )


def suggestions(protocol: Protocol) -> list[str]:
    if balancing := protocol.balancing:
        if balancing.settings.method == "lean" or protocol.disclosure != "open":
            return []
        return [
            "The disclosure is 'open', so enrollers see the design and each unit's probabilities, "
            'and can often foretell the next arm. Set "disclosure": "concealed" to hide both.'
        ]
    return [
        'Each unit is drawn by its own coin. Add "balance": {"method": "lean"} to the design: it '
        "keeps the arms alike in size, covariates and sites, so the trial needs fewer patients."
    ]
