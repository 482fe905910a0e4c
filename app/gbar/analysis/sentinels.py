"""Numbers such as -99 and 999, where they look like codes for a missing value."""

import re

import numpy as np

from gbar.arrays import Floats

_CODE = re.compile(r"-[1-9]|[89]|-?(9+[5-9]|9+\.9+|6{3,}|7{2,}|8{2,})")
_LONG = 777  # a real value seldom hits a code as long as this, so less evidence will do
_LEAST_VALUES = 8
_TAIL = 20  # values from which a tail's length is judged
_MOST_CODED = 0.4


def suspected_codes(column: Floats) -> dict[float, int]:
    """Each suspect, with its count."""
    values = rest = np.sort(column[~np.isnan(column)])
    while found := _beyond(rest, 1) or _beyond(rest, -1) or _spikes(rest):
        rest = rest[~np.isin(rest, found)]
    codes, counts = np.unique(values[~np.isin(values, rest)], return_counts=True)
    return dict(zip(codes.tolist(), counts.tolist(), strict=True))


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.15g}") is not None


def _beyond(values: Floats, side: int) -> list[float]:
    """The codes at one end, if the tail of the other values could not have reached them."""
    outward = np.sort(side * values)
    codes: list[float] = []
    for edge in np.unique(outward)[:-6:-1]:
        code, rest = float(side * edge), outward[outward < edge]
        too_few = len(rest) < max(_LEAST_VALUES, (1 - _MOST_CODED) * len(values))
        if not _is_code(code) or code * side < 0 or too_few or rest[0] == rest[-1]:
            break
        codes.append(code)
        if codes != [8] and _is_apart(edge, len(values) - len(rest), rest, side):
            return codes
    return []


def _is_apart(edge: float, count: int, rest: Floats, side: int) -> bool:
    """`rest` rises towards `edge`, at or past which lie `count` values."""
    distinct, first, ties = np.unique(rest, return_index=True, return_counts=True)
    step, gap = np.diff(distinct).min(), edge - rest[-1]
    is_only_negative = side < 0 and rest[-1] <= 0
    if gap < 2 * step or (gap < np.ptp(rest) / 3 and not is_only_negative):
        return False
    if is_only_negative and (edge >= 77 or (edge >= 7 and count > 2)):
        return True
    # Undo the rounding, by spreading tied values evenly over their step.
    within = (np.arange(len(rest)) - np.repeat(first, ties) + 0.5) / np.repeat(ties, ties)
    size = min(_TAIL, len(rest) // 2)
    tail = np.append(rest + step * (within - 0.5), edge)[-size - 2 :]
    if side > 0:  # costs and counts have tails as long as a power law's
        tail = np.log(tail - rest[0] + max(step, np.median(rest) - rest[0]))
    # The chance of so wide a gap in an exponential tail whose length has to be estimated.
    excess = np.sum(tail[1:-1] - tail[0])
    if excess <= 0:
        return True
    chance = (1 + count * (tail[-1] - tail[-2]) / excess) ** -size
    return bool(chance < (0.1 if edge >= _LONG else 0.01 if edge >= 77 else 0.001))


def _spikes(values: Floats) -> list[float]:
    """Codes within the range, such as 999 among costs, that far outnumber their neighbours."""
    distinct, counts = np.unique(values, return_counts=True)
    spikes = []
    for place in np.flatnonzero(counts[1:-1] >= 4) + 1:
        value = float(distinct[place])
        if (abs(value) >= _LONG or value <= -77) and _is_code(value):
            near = np.append(counts[:place][-10:], counts[place + 1 :][:10])
            if len(near) >= 10 and counts[place] >= 4 * np.median(near) + near.max() - 1:
                spikes.append(value)
    return spikes
