"""The demo's one person, who holds every role and needs no authenticator app."""

from dataclasses import dataclass

from gbar.accounts import credentials
from gbar.accounts.records import Identity, at_desk
from gbar.trials.access import keys, sign_ins
from gbar.trials.access.roles import TRIAL_ROLES
from gbar.trials.service import Service

PASSWORD = "only a demo trial"
_ACTOR = "gbar (demo)"


@dataclass(frozen=True)
class Visitor:
    account_id: str
    first_role: str  # the statistician's
    codes: list[str]

    def link_token(self, service: Service) -> str:
        with service.database.writing() as connection:
            return sign_ins.start(connection, service.clock(), self.account_id, is_link=True)


def add_visitor(service: Service, trial: str, site: str) -> Visitor:
    """For a scratch service alone, since its password is no secret."""
    identity, recovery = (
        Identity(email="you@example.org", name="You"),
        credentials.new_recovery_codes(),
    )
    held = {
        "password_hash": credentials.hash_password(PASSWORD, identity.email),
        "code_secret": credentials.new_code_secret(),
        "recovery_hashes": list(recovery.values()),
    }
    with at_desk(service) as desk:
        account, roles = desk.change(desk.create(identity), **held, status="active"), {}
        for role in ("admin", *TRIAL_ROLES):
            wanted = keys.KeyRequest(
                name=account.label, role=role, site=site if role == "enroller" else None
            )
            chain = desk.chain_of(None if role == "admin" else trial)
            roles[role] = keys.add_role(chain, desk.at, _ACTOR, wanted, account.id, None).id
    return Visitor(account.id, roles["statistician"], list(recovery))
