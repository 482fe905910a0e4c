"""Who is calling, and what each role may do and see."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal, get_args

from pydantic import Field

from gbar.errors import Forbidden, InvalidInput, shown
from gbar.protocol import Label, Protocol, Value
from gbar.protocol.values import folded, listed

Role = Literal["admin", "enroller", "statistician", "monitor", "pharmacy", "unblinder"]
ACCOUNT_PREFIX = "person-"  # of the id of each account
SITE_ROLES = ("enroller", "pharmacy", "unblinder")
TRIAL_ROLES = tuple(role for role in get_args(Role) if role != "admin")
UNBLINDED_ROLES = ("statistician", "pharmacy", "unblinder")
WATCHED_ROLES = ("admin", *UNBLINDED_ROLES)  # others are told when someone comes by one


class Permission(Enum):
    """What it allows, and the roles that have it."""

    ADMINISTER = "manage trials and keys", ("admin",)
    ENROLL = "enroll units and report on them", ("enroller",)
    ANALYSE = "see estimates, the design or exports", ("statistician",)
    LIST_UNITS = "look up units", ("enroller", "statistician", "monitor")
    AUDIT = "read the audit trail", ("admin", "statistician", "monitor")
    DISPENSE = "learn what to dispense", ("pharmacy",)
    REPLACE_KITS = "replace a kit", ("enroller", "pharmacy")
    RECORD_OUTSIDE = "record an assignment made elsewhere", ("statistician", "pharmacy")
    IMPORT = "import files", ("enroller", "statistician", "pharmacy")
    UNBLIND = "unblind a unit", ("unblinder",)
    VIEW = "see the trial", ("admin", "statistician", "monitor", *SITE_ROLES)

    def __init__(self, allows: str, roles: tuple[str, ...]) -> None:
        self.allows, self.roles = allows, roles


class Scoped(Value):
    """A request about one trial."""

    trial: Label | None = Field(None, description="Needed with an admin key. Others imply theirs")


@dataclass(frozen=True)
class Caller:
    key_id: str
    name: str
    role: Role
    trial: str | None = None  # None for an admin key, until a request names one
    site: str | None = None
    recalled: bool = False  # known from memory alone, so `Service.write` has to confirm the key
    account: str | None = None  # of the person who holds this role, if it is no key

    @property
    def actor(self) -> str:
        return f"{self.name} ({self.role}, {self.key_id})"

    @property
    def trial_id(self) -> str:
        if self.trial is None:
            raise InvalidInput("trial: is required with an admin key, which belongs to no trial")
        return self.trial

    def on(self, trial: str | None) -> "Caller":
        """The caller, acting on the trial that a request names."""
        if trial is not None and self.trial not in (None, trial):
            raise self.elsewhere("trial", trial, self.trial)
        return replace(self, trial=self.trial or trial)

    def elsewhere(self, field: str, asked: object, own: str | None) -> Forbidden:
        held = "role" if self.account else "key"
        return Forbidden(f"{field}: got {shown(asked)}; this {held} belongs to {own!r}")

    def anywhere(self) -> "Caller":
        """An admin, away from the trial that a request names."""
        self.require(Permission.ADMINISTER)
        return replace(self, trial=None)

    def may(self, permission: Permission) -> bool:
        return self.role in permission.roles

    def require(self, permission: Permission) -> None:
        if not self.may(permission):
            holder = "Someone" if self.account else "A key"
            raise Forbidden(
                f"{holder} with the role {self.role!r} may not {permission.allows}; "
                f"allowed: {listed(permission.roles)}"
            )

    def covers(self, site: str | None) -> bool:
        return self.site is None or (site is not None and folded(site) == folded(self.site))

    def sees_arms(self, protocol: Protocol) -> bool:
        blinded = protocol.disclosure == "blinded"
        return self.role == "statistician" or (self.role == "enroller" and not blinded)

    def sees_probabilities(self, protocol: Protocol) -> bool:
        is_open = protocol.disclosure == "open"
        return self.role == "statistician" or (self.role == "enroller" and is_open)
