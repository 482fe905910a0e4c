"""What people do for their own accounts: set one up, and change or reset its credentials."""

from dataclasses import dataclass

from gbar.accounts import attempts, credentials, links
from gbar.accounts.records import NO_CREDENTIALS, Account, Desk, at_desk, existing, find
from gbar.accounts.signing_in import admit, record_failure
from gbar.errors import Conflict, InvalidInput, NotFound
from gbar.mail.outbox import Message
from gbar.storage.chain import Action
from gbar.trials.access import sign_ins
from gbar.trials.service import Service

WELCOME = "Open this link within 7 days to set up your account. It works once."


@dataclass(frozen=True)
class SetUp:
    token: str  # of a sign-in
    recovery_codes: list[str]


def set_up(service: Service, link: str, password: str, code_secret: str, code: str) -> SetUp:
    """The code shows that the app has the secret, before the account comes to depend on it."""
    with service.database.reading() as connection:
        account = _owner(links.follow(connection, link, service.now(), "welcome", "renew"))
    password_hash = credentials.hash_password(password, account.email)
    is_secret = credentials.is_code_secret(code_secret)
    if not (is_secret and (step := credentials.step_of(code_secret, code, service.clock()))):
        raise InvalidInput("The code is wrong. Type the one that the app shows now.")
    recovery = credentials.new_recovery_codes()
    values = NO_CREDENTIALS | {
        "password_hash": password_hash,
        "code_secret": service.database.vault.seal_text(code_secret),
        "last_code_step": step,
        "recovery_hashes": list(recovery.values()),
    }
    with at_desk(service) as desk:
        account = _owner(links.follow(desk.connection, link, desk.at))
        desk.record(Action.ACCOUNT_SET_UP, account, link_copied_by=account.link_copied_by)
        if account.status == "active":
            _tell_of_change(desk, account, "password and authenticator app")
        start_afresh(desk, account)
        account = desk.change(account, **values, status="active")
        return SetUp(admit(desk, account, "link"), list(recovery))


def ask_for_reset(service: Service, email: str, client: str) -> None:
    """Mails a link, if there is such an account. The caller learns nothing."""
    email = email.strip().lower()
    attempts.of_client(client).spend(service)
    attempts.to_ask_for_reset(email).spend(service)
    with attempts.evenly(), at_desk(service) as desk:
        account = find(desk.connection, email=email)
        if account is None or account.status == "deactivated":
            return
        desk.record(Action.RESET_REQUESTED, account, by="someone unknown")
        subject = "Signing in to gbar"
        asked = "Someone asked for a new password for your account. If it was not you, do nothing."
        if account.status == "invited":
            links.by_mail(desk, "welcome", account, subject, f"{asked}\n\n{WELCOME}")
        elif account.password_hash:
            body = f"{asked}\n\nOpen this link within an hour, with your authenticator app at hand."
            links.by_mail(desk, "reset", account, subject, body)
        else:
            body = f"{asked}\n\nYou sign in through your institution, so gbar has none to reset."
            desk.tell(account, Message(subject, body, "/"))


def reset_password(service: Service, link: str, password: str, code: str) -> str:
    """It needs a code too, so that a mailbox alone opens no account. Returns a sign-in's token."""
    with service.database.reading() as connection:
        account = _owner(links.follow(connection, link, service.now(), "reset"))
    password_hash = credentials.hash_password(password, account.email)
    is_last = attempts.to_confirm(account.email).spend(service)
    with at_desk(service) as desk:
        account = _owner(links.follow(desk.connection, link, desk.at))
        if credentials.spend_code(desk, account, code):
            return _set_password(desk, account, password_hash)
        record_failure(desk, account, is_last)
    raise InvalidInput("The code is wrong. A code works once, so wait for the next.")


def change_password(service: Service, account: Account, password: str) -> str:
    """For someone who has just confirmed who they are. Returns a new sign-in's token."""
    password_hash = credentials.hash_password(password, account.email)
    with at_desk(service) as desk:
        _require_unchanged(desk, account)
        return _set_password(desk, account, password_hash)


def renewal_link(service: Service, account: Account) -> str:
    """For someone who has just confirmed who they are, and has a new phone."""
    with at_desk(service) as desk:
        _require_unchanged(desk, account)
        return links.to_copy(desk, "renew", account)


def start_afresh(desk: Desk, account: Account) -> None:
    """End whatever the account's earlier credentials began."""
    links.withdraw(desk, account)
    sign_ins.end_all(desk.connection, account.id)
    attempts.forgive(desk.connection, account.email)


def _require_unchanged(desk: Desk, account: Account) -> None:
    stored = existing(desk.connection, account.id).password_hash
    if stored is None or stored != account.password_hash:
        raise Conflict("This account has no gbar password to change.")


def _set_password(desk: Desk, account: Account, password_hash: str) -> str:
    start_afresh(desk, account)
    desk.change(account, password_hash=password_hash)
    desk.record(Action.ACCOUNT_CHANGED, account, change="password")
    _tell_of_change(desk, account, "password")
    return admit(desk, account, "new password")


def _tell_of_change(desk: Desk, account: Account, what: str) -> None:
    body = f"Your account has a new {what}. If you did not set this, tell an admin at once."
    desk.tell(account, Message(f"Your gbar account has a new {what}", body))


def _owner(link: links.Link) -> Account:
    if link.account is None:
        raise NotFound("This link belongs to no account.")
    return link.account
