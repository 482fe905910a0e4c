"""What admins do with accounts: invite, reset, unlock and deactivate.

An admin who holds a link can use it. So a link is shown only where it cannot be mailed, and the
trail and the notices then say who saw it.
"""

import re
from dataclasses import dataclass

from sqlalchemy import select

from gbar.accounts import attempts, links
from gbar.accounts.records import NO_CREDENTIALS, Account, Desk, Identity, at_desk, existing, find
from gbar.accounts.setting_up import WELCOME, start_afresh
from gbar.errors import Conflict, Forbidden
from gbar.mail.outbox import Message
from gbar.storage.accounts import accounts
from gbar.storage.chain import Action
from gbar.trials.access import keys
from gbar.trials.access.authentication import Key, keys_of, roles_of
from gbar.trials.access.roles import UNBLINDED_ROLES, WATCHED_ROLES, Caller, Permission
from gbar.trials.notifying.readers import alert
from gbar.trials.service import Service


class Invitation(Identity, keys.KeyRequest):
    pass


@dataclass(frozen=True)
class Invited:
    account: Account
    link: str | None  # a path, for the admin to pass on


@dataclass(frozen=True)
class Member:
    account: Account
    roles: list[Key]
    is_locked_out: bool


def list_people(service: Service, caller: Caller) -> list[Member]:
    """Those with a role in the caller's trial or, away from any trial, everyone."""
    caller.require(Permission.ADMINISTER)
    now, held = service.now(), dict[str | None, list[Key]]()
    with service.database.reading() as connection:
        for key in keys_of(connection, caller.trial, now):
            if key.status == "active":
                held.setdefault(key.account, []).append(key)
        rows = connection.execute(select(accounts).order_by(accounts.c.name)).mappings().all()
        locked = attempts.locked_out(connection, [row["email"] for row in rows], now)
    return [
        Member(Account(**row), held.get(row["id"], []), row["email"] in locked)
        for row in rows
        if caller.trial is None or row["id"] in held
    ]


def describe(service: Service, caller: Caller, account_id: str) -> Member:
    caller.require(Permission.ADMINISTER)
    with service.database.reading() as connection:
        account, now = existing(connection, account_id), service.now()
        is_locked_out = bool(attempts.locked_out(connection, [account.email], now))
        return Member(account, roles_of(connection, account.id, now), is_locked_out)


def invite(service: Service, caller: Caller, request: Invitation, can_mail: bool) -> Invited:
    """Give a role to an address. One that has no account gets a link that sets one up."""
    request = keys.checked(service, caller, request)
    if request.role in UNBLINDED_ROLES:
        _refuse_own_address(service, caller, request)
    with at_desk(service) as desk:
        account, link = find(desk.connection, email=request.email), None
        where = f" in the trial {caller.trial}" if caller.trial else ""
        where += f", at the site {request.site}" if request.site else ""
        news = f"{caller.name} has given you the role of {request.role}{where}."
        if account is None or account.status == "deactivated":
            account = desk.change(account or desk.create(request), name=request.name)
            account, link = _send_link(desk, account, caller.actor, can_mail, news)
            desk.record(Action.ACCOUNT_INVITED, account, caller.actor, link_copied=not can_mail)
        else:
            desk.tell(account, Message("You have a new role in gbar", news, "/dashboard/roles"))
        grant(desk, account, request, caller.trial, caller.actor, caller.account)
        return Invited(account, link)


def _refuse_own_address(service: Service, caller: Caller, request: Invitation) -> None:
    """An open trial hands its admin the statistician's key, and a rehearsal hides nothing."""
    with service.read(caller, Permission.ADMINISTER) as state:
        if caller.account is None or state.protocol.disclosure == "open" or state.protocol.test:
            return
    with service.database.reading() as connection:
        own = existing(connection, caller.account).email
    if len({re.sub(r"\+.*@", "@", email) for email in (own, request.email)}) == 1:
        raise Forbidden(
            f"You cannot give yourself the role of {request.role}, which sees arms. "
            "Another admin can."
        )


def grant(
    desk: Desk,
    account: Account,
    request: keys.KeyRequest,
    trial: str | None,
    actor: str,
    by: str | None,
) -> None:
    held = roles_of(desk.connection, account.id, desk.at)
    if any((k.trial, k.role, k.site) == (trial, request.role, request.site) for k in held):
        raise Conflict(f"{account.label} has that role already.")
    request = request.model_copy(update={"name": account.label})
    chain = desk.chain_of(trial)
    key = keys.add_role(chain, desk.at, actor, request, account.id, account.link_copied_by)
    keys.announce(chain, desk.at, actor, by, key, _who_saw_the_link(account))


def reset(service: Service, caller: Caller, account_id: str, can_mail: bool) -> Invited:
    """End an account's credentials and sign-ins, and issue a link that sets new ones."""
    with at_desk(service) as desk:
        account = _another(desk, caller, account_id)
        if account.status == "deactivated":
            raise Conflict("This account is deactivated. Invite the person again.")
        return reset_account(desk, account, caller.actor, caller.account, can_mail)


def reset_account(
    desk: Desk, account: Account, actor: str, by: str | None, can_mail: bool
) -> Invited:
    held = roles_of(desk.connection, account.id, desk.at)
    # Trials are locked first: a change that holds one may be writing a message to this account.
    chains = {trial: desk.chain_of(trial) for trial in dict.fromkeys(key.trial for key in held)}
    news = f"{actor} has reset your account."
    account, link = _send_link(desk, account, actor, can_mail, news)
    desk.record(Action.ACCOUNT_RESET, account, actor, link_copied=not can_mail)
    desk.tell(account, Message("Your gbar account was reset", news))
    for trial, chain in chains.items():
        if trial is not None:
            detail = {"person": account.label, "link_copied": not can_mail}
            chain.append(desk.at, actor, Action.ACCOUNT_RESET, detail=detail)
        if watched := [k.role for k in held if k.trial == trial and k.role in WATCHED_ROLES]:
            body = f"{actor} reset the account of {account.label}, {watched[0]}."
            body += _who_saw_the_link(account)
            alert(chain, desk.at, f"The account of {account.name} was reset", body, by=by)
    return Invited(account, link)


def unlock(service: Service, caller: Caller, account_id: str) -> None:
    with at_desk(service) as desk:
        account = _another(desk, caller, account_id)
        attempts.forgive(desk.connection, account.email)
        desk.record(Action.ACCOUNT_UNLOCKED, account, caller.actor)


def deactivate(service: Service, caller: Caller, account_id: str, reason: str | None) -> None:
    """Ends the person's sign-ins, links, credentials and roles, all at once."""
    with at_desk(service) as desk:
        account = _another(desk, caller, account_id)
        if account.status == "deactivated":
            return
        for key in roles_of(desk.connection, account.id, desk.at):
            keys.end(desk.chain_of(key.trial), desk.at, caller, key, None, reason)
        start_afresh(desk, account)
        desk.change(account, **NO_CREDENTIALS, status="deactivated")
        desk.record(Action.ACCOUNT_DEACTIVATED, account, caller.actor, reason)


def _another(desk: Desk, caller: Caller, account_id: str) -> Account:
    caller.require(Permission.ADMINISTER)
    if account_id == caller.account:
        raise Conflict("This is your own account. Ask another admin.")
    return existing(desk.connection, account_id)


def _send_link(
    desk: Desk, account: Account, actor: str, can_mail: bool, news: str
) -> tuple[Account, str | None]:
    start_afresh(desk, account)
    copied_by = None if can_mail else actor
    account = desk.change(account, **NO_CREDENTIALS, status="invited", link_copied_by=copied_by)
    if not can_mail:
        return account, links.to_copy(desk, "welcome", account)
    links.by_mail(desk, "welcome", account, "Set up your gbar account", f"{news}\n\n{WELCOME}")
    return account, None


def _who_saw_the_link(account: Account) -> str:
    if account.link_copied_by is None:
        return ""
    return (
        f" The link that sets this account up was shown to {account.link_copied_by}, who could "
        f"use it. Ask {account.name} whether they set it up themself."
    )
