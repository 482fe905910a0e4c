"""Which unit each row of a file is about, and which new ids are likely twins."""

from collections.abc import Iterable, Sequence

from gbar.edc.batches.rows import Row
from gbar.errors import Conflict, InvalidInput, shown
from gbar.trials.conduct.twins import check_new_id
from gbar.trials.ids import UnitIds, canonical
from gbar.trials.service import Change
from gbar.trials.state import TrialState

_MOST_WARNINGS = 50


def find_units(state: TrialState, rows: Sequence[Row]) -> list[str]:
    """Gives each row the id under which it is on record, and faults a unit's second row."""
    first: dict[int | str, int] = {}
    warnings = []
    for row in rows:
        if row.unit_id is None:
            continue
        with row.noting_faults():
            holder, by_key = state.holder(row.unit_id), state.holder(row.key) if row.key else None
            if holder is None and by_key is not None:
                holder, row.unit_id = by_key, row.key
                row.request = row.request and row.request.model_copy(update={"unit_id": row.key})
            elif by_key not in (None, holder):
                warnings.append(
                    f"Row {row.number}: the subject is enrolled both as {shown(row.unit_id)}, "
                    f"which is used, and under its key {shown(row.key)}. Flag the one in error."
                )
            earlier = first.setdefault(
                canonical(row.unit_id) if holder is None else holder, row.number
            )
            if earlier != row.number:
                row.request = None
                raise InvalidInput(f"unit_id: is in row {earlier} too")
    return _capped(warnings)


def check_new_ids(change: Change, rows: Iterable[Row]) -> list[str]:
    """Warns of, or faults, each likely twin of a unit on record or of an earlier row."""
    state, in_file, warnings = change.state, UnitIds(), []
    for row in rows:
        with row.noting_faults():
            unit_id = row.request.unit_id
            found = check_new_id(state, change.caller, unit_id, distinct=True) or []
            found += [
                f"{shown(unit_id)} is very like {shown(twin)}, in row {in_file[twin]}."
                for twin in in_file.twins(unit_id)[:1]
            ]
            in_file.add(unit_id, row.number)
            if found and state.protocol.refuse_similar_ids and not row.request.distinct:
                raise Conflict(
                    f"unit_id: {' '.join(found)} If it is someone else, put yes in a column "
                    "named `distinct`, or import with `distinct`."
                )
            warnings += [f"Row {row.number}: {warning}" for warning in found]
    return _capped(warnings)


def _capped(warnings: list[str]) -> list[str]:
    more = len(warnings) - _MOST_WARNINGS
    return warnings[:_MOST_WARNINGS] + [f"There are {more:,} more like these."] * (more > 0)
