"""Every id that a trial's units have had. Each look-up takes constant time."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence

from gbar.trials.ids.spelling import (
    are_twins,
    as_numbers,
    before_dates,
    canonical,
    numbers,
    skeletons,
)

_MOST_ALIKE = 20  # kept under one key, so that no set of ids can slow an enrolment


class _Index:
    """Ids by their keys. It catches up only when asked, so loading a trial pays nothing for it."""

    def __init__(
        self, ids: list[str], keys: Callable[[Sequence[str]], Iterable[Sequence[Hashable]]]
    ) -> None:
        self._ids, self._keys, self._done = ids, keys, 0
        self._alike: dict[Hashable, tuple[str, ...]] = {}

    def under(self, keys: Iterable[Hashable]) -> list[str]:
        new, self._done = self._ids[self._done :], len(self._ids)
        for unit_id, own in zip(new, self._keys(new), strict=True):
            for key in own:
                if (alike := self._alike.get(key)) is None:
                    self._alike[key] = (unit_id,)
                elif alike[-1] is not unit_id and len(alike) < _MOST_ALIKE:
                    self._alike[key] = (*alike, unit_id)
        return list(dict.fromkeys(found for key in keys for found in self._alike.get(key, ())))


class UnitIds(Mapping[str, int]):
    """The row that holds an id, in any spelling of it. A corrected id stays with its row.

    So `unit_id in ids` says that an id is taken. `TrialState.find` gives the unit to act on.
    """

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._in_order: list[str] = []
        self._unusual: dict[str, list[str]] = {}  # by canonical form: spellings that are not it
        self._similar = _Index(self._in_order, skeletons)
        self._numeric = _Index(self._in_order, numbers)

    def add(self, unit_id: str, row: int) -> None:
        if unit_id not in self._rows:
            self._rows[unit_id] = row
            self._in_order.append(unit_id)
            if (form := canonical(unit_id)) != unit_id:
                self._unusual.setdefault(form, []).append(unit_id)

    def spellings(self, unit_id: str) -> list[str]:
        """Those on record that it may mean. A trial can hold twins, and each answers to its own."""
        if unit_id in self._rows:
            return [unit_id]
        form = canonical(unit_id)
        return [form] * (form in self._rows) + self._unusual.get(form, [])

    def twins(self, unit_id: str) -> list[str]:
        """Ids on record that differ from it only as slips make ids differ."""
        alike = self._similar.under(skeletons([unit_id])[0])
        return [other for other in alike if other != unit_id and are_twins(unit_id, other)]

    def origins(self, unit_id: str) -> list[str]:
        """Ids on record that a person or a program may have turned into this unknown one."""
        number = as_numbers(unit_id)[:1]
        found = self._numeric.under(number) if number else []
        spellings = (unit_id, *before_dates(unit_id))
        return found or [twin for text in spellings for twin in self._with_twins(text)]

    def _with_twins(self, unit_id: str) -> list[str]:
        return self.spellings(unit_id) + self.twins(unit_id)

    def __getitem__(self, unit_id: str) -> int:
        return self._rows[next(iter(self.spellings(unit_id)), unit_id)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)
