"""Where each kit is, and which one a unit gets. The service and `gbar verify` both run this."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gbar.design.chance import derive
from gbar.spelling import folded
from gbar.storage.chain import Row


class Kit(NamedTuple):
    kit: str
    arm: str  # by name: the arms can still be reordered after the kits are listed
    site: str | None = None
    expires: str | None = None  # the last day, in UTC, on which it may be given
    withdrawn: bool = False

    def is_in_date(self, at: str) -> bool:
        return self.expires is None or at[:10] <= self.expires


class Stock:
    def __init__(self) -> None:
        self._kits: dict[str, Kit] = {}  # these two are by folded number
        self._holders: dict[str, int] = {}
        self._given: dict[int, list[str]] = {}
        self._shelves: dict[tuple[str, str], dict[str, Kit]] = defaultdict(dict)
        self._supplied: dict[str, int] = {}

    def __iter__(self) -> Iterator[Kit]:
        return iter(self._kits.values())

    def get(self, number: str) -> Kit | None:
        return self._kits.get(folded(number))

    def holder(self, number: str) -> int | None:
        """The row of the unit that was given this kit, even if it has been replaced since."""
        return self._holders.get(folded(number))

    def given(self, row: int) -> list[str]:
        """A unit's kits in order. The last is the one that it has now."""
        return self._given.get(row, [])

    def supplied(self, site: str | None) -> int:
        """The audit entry that last put a kit on this site's shelf."""
        return self._supplied.get(folded(site or ""), 0)

    def usable(self, site: str | None, arm: str, at: str) -> Iterator[str]:
        shelf = self._shelves.get((folded(site or ""), arm), {})
        return (kit.kit for kit in shelf.values() if kit.is_in_date(at))

    def has_each(self, site: str | None, arms: Iterable[str], at: str) -> bool:
        return all(any(self.usable(site, arm, at)) for arm in arms)

    def pick(self, secret: bytes, row: int, site: str | None, arm: str, at: str) -> str:
        """At random, or the order in which kits go would tell which of them are alike."""
        usable = sorted(self.usable(site, arm, at))
        chance = derive(secret, f"kit {row + 1} {len(self.given(row)) + 1}")
        return usable[int.from_bytes(chance) % len(usable)]

    def take_list(self, row: Row) -> None:
        for fields in row["kits"]:
            kit, key = Kit(**fields), folded(fields["kit"])
            self._unshelve(key)
            self._kits[key] = kit
            if not kit.withdrawn:
                self._shelf(kit)[key] = kit
                self._supplied[folded(kit.site or "")] = row["entry"]

    def take_issue(self, row: Row) -> None:
        self._unshelve(key := folded(row["kit"]))
        self._holders[key] = row["sequence"] - 1
        self._given.setdefault(row["sequence"] - 1, []).append(row["kit"])

    def _shelf(self, kit: Kit) -> dict[str, Kit]:
        return self._shelves[folded(kit.site or ""), kit.arm]

    def _unshelve(self, key: str) -> None:
        if kit := self._kits.get(key):
            self._shelf(kit).pop(key, None)
