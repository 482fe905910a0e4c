"""A method for each call. Answers are the API's own JSON, typed in `gbar.client.replies`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

from gbar.client import replies
from gbar.client.session import Session
from gbar.errors import InvalidInput

Covariates = Mapping[str, Any]


class Client(Session):
    """The service as one key sees it. A refusal raises the matching class of `gbar.errors`."""

    def _get(self, path: str, /, **params: Any) -> Any:
        return self.request("GET", path, params=params)

    def _post(self, path: str, /, **fields: Any) -> Any:
        """For a call whose repeat changes nothing."""
        return self.request("POST", path, json=_given(fields), idempotent=True)

    def _post_once(self, path: str, /, **fields: Any) -> Any:
        return self.request("POST", path, json=_given(fields))

    # Any key

    def health(self) -> dict[str, str]:
        return self._get("/health")

    def status(self) -> replies.Overview:
        return self._get("/trial")

    # An enroller's key

    def enroll(
        self,
        unit_id: str,
        covariates: Covariates | None = None,
        *,
        site: str | None = None,
        distinct: bool = False,
        enrolled_at: str | None = None,
        eligibility: Mapping[str, bool] | None = None,
    ) -> replies.Assignment:
        """`distinct` confirms that a likely twin of the id is someone else.

        `eligibility` answers the protocol's checklist. Only a rehearsal takes `enrolled_at`.
        """
        fields = {"unit_id": unit_id, "covariates": dict(covariates or {}), "site": site}
        fields["eligibility"] = dict(eligibility or {}) or None
        return self._post("/enroll", **fields, distinct=distinct or None, enrolled_at=enrolled_at)

    def advance(
        self, unit_id: str, stage: int, covariates: Covariates | None = None
    ) -> replies.Assignment:
        values = dict(covariates or {})
        return self._post("/advance", unit_id=unit_id, stage=stage, covariates=values)

    def outcome(
        self,
        unit_id: str,
        value: float | str | None = None,
        *,
        missing: bool = False,
        reason: str | None = None,
        outcome: str | None = None,
        exposure: float | None = None,
        event: bool | None = None,
        days: float | None = None,
        date: str | None = None,
    ) -> replies.Outcome:
        """Record an outcome, declare it missing or, with a reason, correct it.

        `outcome` names a secondary one. A count may have an `exposure`. A time to event has
        `event`, and `days` or a `date` such as "2024-03-31", in place of a value.
        """
        extras = {"exposure": exposure, "event": event, "days": days, "date": date}
        fields = {"value": value, "missing": missing, "reason": reason, "outcome": outcome}
        return self._post("/outcome", unit_id=unit_id, **fields, **extras)

    def correct(
        self,
        unit_id: str,
        covariates: Covariates | None = None,
        *,
        reason: str,
        stage: int = 1,
        site: str | None = None,
        new_unit_id: str | None = None,
        distinct: bool = False,
    ) -> replies.Receipt:
        """Correct any of a unit's covariates, its site and its id."""
        return self._post(
            "/correct",
            unit_id=unit_id,
            covariates=None if covariates is None else dict(covariates),
            reason=reason,
            stage=stage,
            site=site,
            new_unit_id=new_unit_id,
            distinct=distinct or None,
        )

    def withdraw(self, unit_id: str, *, reason: str, undo: bool = False) -> replies.Receipt:
        return self._post("/withdraw", unit_id=unit_id, reason=reason, undo=undo)

    def randomized_in_error(
        self, unit_id: str, *, reason: str, undo: bool = False
    ) -> replies.Receipt:
        return self._post("/randomized-in-error", unit_id=unit_id, reason=reason, undo=undo)

    def import_file(
        self,
        kind: Literal["enrolments", "outcomes", "kits", "outside"],
        content: bytes,
        *,
        dry_run: bool = False,
        columns: Mapping[str, str] | None = None,
        missing_codes: Sequence[str] = (),
        **options: str | None,
    ) -> replies.ImportReport:
        """Import a CSV, Excel or ODM file, all of it or none. docs/imports.md has the options.

        `columns` gives the file's name for a field. Bad rows raise `BadRows`, which lists them.
        """
        params = {
            "dry_run": dry_run,
            "column": [f"{field}={name}" for field, name in (columns or {}).items()],
            "missing_code": list(missing_codes),
            **options,
        }
        path = f"/import/{kind}"
        return self.request("POST", path, params=params, content=content, idempotent=True)

    # An enroller's, a statistician's or a monitor's key

    def unit(self, unit_id: str) -> dict[str, Any]:
        return self._get("/unit", unit_id=unit_id)

    def units(self, **filters: Any) -> Iterator[dict[str, Any]]:
        """Every unit that passes the filters, such as `outcome_status="overdue"`."""
        return self._pages("/units", "units", filters)

    # A statistician's key

    def estimate(self, **question: Any) -> replies.Estimate:
        """Takes `estimator`, `estimand`, `alpha`, `subgroup`, `regime`, `outcome` and which arms.

        Those are `arm`, against the control or `versus`, or a `contrast` of the protocol.
        A rehearsal also takes `as_of`.
        """
        return self._get("/estimate", **question)

    def comparisons(self, **question: Any) -> replies.Comparisons:
        """The protocol's whole family. Takes what `estimate` does, but no arms or regimes."""
        return self._get("/comparisons", **question)

    def profiles(self, **question: Any) -> list[dict[str, Any]]:
        """Each arm's survival curve, shares of the levels, or rate."""
        return self._get("/profiles", **question)["profiles"]

    def rerandomization(
        self, replications: int | None = None, **question: Any
    ) -> replies.Rerandomization:
        """Takes `arm`, `versus` and `contrast`. It can take minutes, so allow a long `timeout`."""
        params = {"replications": replications, **question}
        # After a time-out the test is still running, and a second would only be turned away.
        return self.request("GET", "/rerandomization", params=params, idempotent=False)

    def trace(self, covariates: Covariates | None = None) -> list[dict[str, Any]]:
        return self._post("/design/trace", covariates=dict(covariates or {}))["steps"]

    def export(
        self, view: Literal["units", "analysis"] = "units", *, outcome: str | None = None
    ) -> bytes:
        """A CSV file, to be saved as it is."""
        return self.send(
            "GET", "/export", params=_given({"view": view, "outcome": outcome})
        ).content

    def take_look(self, *, final: bool = False) -> replies.Look:
        return self._post_once("/looks", final=final)

    def looks(self) -> list[replies.Look]:
        return self._get("/looks")["looks"]

    # A statistician's, a monitor's or an admin's key

    def progress(self) -> replies.Progress:
        return self._get("/progress")

    # A pharmacy's or an unblinder's key

    def dispense(
        self, unit_id: str | None = None, *, code: str | None = None, kit: str | None = None
    ) -> dict[str, Any]:
        return self._post_once("/dispense", unit_id=unit_id, code=code, kit=kit)

    def unblind(
        self,
        unit_id: str | None = None,
        *,
        reason: str,
        code: str | None = None,
        kit: str | None = None,
    ) -> dict[str, Any]:
        return self._post_once("/unblind", unit_id=unit_id, reason=reason, code=code, kit=kit)

    # A pharmacy's key. An enroller's can replace a kit too

    def kits(self) -> replies.Inventory:
        return self._get("/kits")

    def assign_kits(
        self, kits: Sequence[str], site: str, *, reason: str | None = None
    ) -> replies.KitReceipt:
        return self._post("/kits/assign", kits=list(kits), site=site, reason=reason)

    def withdraw_kits(
        self, kits: Sequence[str], *, reason: str, undo: bool = False
    ) -> replies.KitReceipt:
        return self._post("/kits/withdraw", kits=list(kits), reason=reason, undo=undo)

    def replace_kit(self, unit_id: str, kit: str, *, reason: str) -> replies.ReplacedKit:
        return self._post("/kits/replace", unit_id=unit_id, kit=kit, reason=reason)

    # A pharmacy's or a statistician's key

    def record_outside(
        self,
        unit_id: str,
        covariates: Covariates | None = None,
        *,
        source: Literal["lost", "envelope"],
        enrolled_at: str,
        reason: str,
        **given: Any,
    ) -> replies.RecordedAssignment:
        """An assignment made elsewhere. Takes `arm`, `site`, `kit`, `code`, `stage`, `distinct`."""
        fields = {"source": source, "enrolled_at": enrolled_at, "reason": reason, **given}
        return self._post("/outside", unit_id=unit_id, covariates=dict(covariates or {}), **fields)

    # An admin's, a statistician's or a monitor's key

    def audit(self, **filters: Any) -> Iterator[dict[str, Any]]:
        """Every audit entry that passes the filters, such as `unit_id="007"`."""
        return self._pages("/audit", "entries", filters)

    def audit_head(self) -> dict[str, Any]:
        return self._get("/audit/head")

    # An admin's key

    def create_trial(self, protocol: Mapping[str, Any]) -> replies.CreatedTrial:
        return self.request("POST", "/trials", json=dict(protocol), params={"trial": None})

    def trials(self) -> list[replies.TrialSummary]:
        return self._get("/trials")["trials"]

    def pause_trial(self, reason: str | None = None) -> replies.Overview:
        return self._post("/trial/pause", reason=reason)

    def resume_trial(self, reason: str | None = None) -> replies.Overview:
        return self._post("/trial/resume", reason=reason)

    def close_trial(self, reason: str | None = None) -> replies.Overview:
        return self._post("/trial/close", reason=reason)

    def lock_trial(self, reason: str | None = None) -> replies.Overview:
        return self._post("/trial/lock", reason=reason)

    def amend_trial(self, changes: Mapping[str, Any], *, reason: str) -> replies.Overview:
        return self._post("/trial/amend", changes=dict(changes), reason=reason)

    def open_arm(self, arm: str, *, reason: str, ratio: float | None = None) -> replies.Overview:
        """A new arm, or one that is closed. `ratio` is a new arm's part in the design's ratio."""
        return self._post("/trial/arms", open=arm, ratio=ratio, reason=reason)

    def close_arm(self, arm: str, *, reason: str) -> replies.Overview:
        return self._post("/trial/arms", close=arm, reason=reason)

    def change_site(self, site: str, *, reason: str, **changes: int | None) -> replies.Overview:
        """Takes `open`, `target` and `cap`. None removes a target or a cap."""
        fields = {"site": site, "reason": reason, **changes}
        return self.request("POST", "/trial/sites", json=fields, idempotent=True)

    def issue_key(
        self, name: str, role: str, *, site: str | None = None, expires_at: datetime | None = None
    ) -> replies.IssuedKey:
        return self._post_once("/keys", name=name, role=role, site=site, expires_at=expires_at)

    def keys(self) -> list[replies.Key]:
        return self._get("/keys")["keys"]

    def expire_key(
        self, key_id: str, expires_at: datetime, *, reason: str | None = None
    ) -> replies.Key:
        return self._post_once(_key_path(key_id, "expire"), expires_at=expires_at, reason=reason)

    def revoke_key(self, key_id: str, *, reason: str | None = None) -> replies.Key:
        return self._post(_key_path(key_id, "revoke"), reason=reason)

    def _pages(self, path: str, name: str, filters: dict[str, Any]) -> Iterator[dict[str, Any]]:
        while True:
            page = self._get(path, **filters)
            yield from page[name]
            if page.get("next_after") is None:
                return
            filters = filters | {"after": page["next_after"]}


def _given(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _key_path(key_id: str, verb: str) -> str:
    # A key given by mistake must not travel in an address, which proxies log.
    if not re.fullmatch(r"key_\w+", key_id, re.ASCII):
        raise InvalidInput("key_id: allowed: a key's id, which starts with key_, and not the key")
    return f"/keys/{key_id}/{verb}"
