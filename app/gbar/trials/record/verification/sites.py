"""Replaying the rules at a site: the checklist, closures and caps, and each kit that was given."""

from collections import Counter

from sqlalchemy import Table

from gbar.protocol import Protocol
from gbar.storage import tables
from gbar.storage.chain import Row
from gbar.trials.kits.stock import Stock
from gbar.trials.record.verification.records import mismatch
from gbar.trials.state import TrialState

_NO_KIT = "it was given no kit"


class SiteRules:
    """Takes each row in turn. `state` lags behind them, but its protocol is the current one."""

    def __init__(self, secret: bytes | None) -> None:
        self._secret, self._stock = secret, Stock()
        self._units: list[Row] = []  # each unit's arm, and its site as corrected
        self._sizes: Counter[str | None] = Counter()
        self._owed: Row | None = None  # the enrolment whose kit must come next

    def fault(self, state: TrialState, table: Table, row: Row) -> str | None:
        if table is tables.kit_issues:
            return self._issue_fault(state.protocol, row)
        self.require_settled()
        if table is tables.assignments and row["stage"] == 1:
            return self._enrolment_fault(state.protocol, row)
        if table is tables.identities:
            unit = self._units[row["sequence"] - 1]
            self._sizes.update({row["site"]: 1})
            self._sizes.subtract({unit["site"]: 1})
            unit["site"] = row["site"]
        elif table is tables.kit_lists:
            if any(self._stock.holder(kit["kit"]) is not None for kit in row["kits"]):
                return "it changes a kit that had been given"
            self._stock.take_list(row)
        elif table is tables.screen_failures:
            names = {criterion.name for criterion in state.protocol.eligibility}
            if not (row["unmet"] and names.issuperset(row["unmet"])):
                return "it names no criterion of the protocol"
        return None

    def require_settled(self) -> None:
        if self._owed:
            raise mismatch(tables.assignments, self._owed, _NO_KIT)

    def _enrolment_fault(self, protocol: Protocol, row: Row) -> str | None:
        self._units.append({"arm": row["arm"], "site": row["site"]})
        self._sizes[row["site"]] += 1
        self._owed = row if protocol.kits else None
        if row["outside"]:
            return None
        if (row["eligibility"] or []) != [criterion.name for criterion in protocol.eligibility]:
            return "its checklist is not the protocol's"
        plan = protocol.site_plans.get(row["site"])
        if plan and (plan.closed or (plan.cap and self._sizes[row["site"]] > plan.cap)):
            return "its site was closed, or had reached its cap"
        return None

    def _issue_fault(self, protocol: Protocol, row: Row) -> str | None:
        position, stock, at = row["sequence"] - 1, self._stock, row["at"]
        (enrolment, self._owed), unit = (self._owed, None), self._units[position]
        arm, site, kit = protocol.arms[unit["arm"]], unit["site"], stock.get(row["kit"])
        if enrolment and (enrolment["entry"], len(self._units)) != (row["entry"], row["sequence"]):
            raise mismatch(tables.assignments, enrolment, _NO_KIT)
        if kit is None or kit.arm != arm or stock.holder(kit.kit) is not None:
            return "it is no free kit of the unit's arm"
        if not (enrolment and enrolment["outside"]):
            if enrolment and not stock.has_each(site, protocol.open_arm_names, at):
                return "its site lacked an open arm's kit"
            if kit.kit not in stock.usable(site, arm, at):
                return "it was not in date at the unit's site"
            if self._secret and kit.kit != stock.pick(self._secret, position, site, arm, at):
                return "its choice does not follow from the trial's secret"
        stock.take_issue(row)
        return None
