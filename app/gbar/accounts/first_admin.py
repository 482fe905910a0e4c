"""The operator's ways to an admin's account. Both need access to the server itself."""

from sqlalchemy import Connection, select

from gbar.accounts import links
from gbar.accounts.administration import grant, reset_account
from gbar.accounts.records import Desk, Identity, at_desk, existing, find
from gbar.errors import Conflict, InvalidInput
from gbar.protocol import parse
from gbar.storage.chain import SERVICE_CHAIN, Action
from gbar.storage.tables import trials
from gbar.trials.access.authentication import keys_of, roles_of
from gbar.trials.access.keys import KeyRequest
from gbar.trials.service import Service


def has_admin(connection: Connection, now: str) -> bool:
    """Whether some person can sign in as an admin."""
    return any(
        key.account and existing(connection, key.account).status == "active"
        for key in keys_of(connection, SERVICE_CHAIN, now)
        if key.status == "active"
    )


def first_link(service: Service) -> str | None:
    """At start-up. Only while there is no trial, since others may read what a server prints."""
    with at_desk(service) as desk:
        trial = desk.connection.scalar(select(trials.c.id).where(trials.c.id != SERVICE_CHAIN))
        if trial or has_admin(desk.connection, desk.at):
            return None
        return links.to_copy(desk, "first", None)


def name_first_admin(service: Service, link: str, identity: Identity) -> str:
    """Returns the path of the link that sets the account up."""
    with at_desk(service) as desk:
        links.follow(desk.connection, link, desk.at, "first")
        if has_admin(desk.connection, desk.at):
            raise Conflict("There is an admin already. Ask them to invite you.")
        links.withdraw(desk, None)
        return _make_admin(desk, identity, "gbar (start-up)")


def recover_admin(service: Service, email: str, name: str | None, actor: str) -> str:
    """Make an address an admin's, with no credentials yet. Returns the path of its link."""
    identity = parse(Identity, {"email": email, "name": name or "unnamed"})
    with at_desk(service) as desk:
        if name is None and find(desk.connection, email=identity.email) is None:
            raise InvalidInput(f"{identity.email} has no account. Give --name to make one.")
        return _make_admin(desk, identity, actor)


def _make_admin(desk: Desk, identity: Identity, actor: str) -> str:
    if account := find(desk.connection, email=identity.email):
        invited = reset_account(desk, account, actor, None, can_mail=False)
        account, link = invited.account, str(invited.link)
    else:
        account = desk.create(identity)
        link = links.to_copy(desk, "welcome", account)
        desk.record(Action.ACCOUNT_INVITED, account, actor, link_copied=True)
    if all(key.role != "admin" for key in roles_of(desk.connection, account.id, desk.at)):
        grant(desk, account, KeyRequest(name=account.name, role="admin"), None, actor, None)
    return link
