"""What a protocol allows, but its author should think about."""

from gbar.protocol.trial import Protocol

_USUAL_SIZE = 1000  # where none is planned


def warnings(protocol: Protocol) -> list[str]:
    """These tell of the design, so they are for those who may see it."""
    balancing = protocol.balancing
    if balancing is None or balancing.settings.method != "blocks":
        return []
    strata, size = balancing.strata(len(protocol.known_sites)), protocol.planned_size
    block = max(balancing.block_sizes)
    if strata * block <= (size or _USUAL_SIZE):
        return []
    return [
        f"design.balance: {strata:,} strata need {strata * block:,} units to fill one block of "
        f"{block} each, and {f'{size:,} are' if size else 'no size is'} planned. Blocks that stay "
        "unfilled do not balance. Use fewer factors, or the lean, which has no strata."
    ]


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
