"""Messages to the people who hold a role, stored in the transaction that causes them."""

from collections.abc import Collection
from urllib.parse import urlencode

from sqlalchemy import select

from gbar.mail.outbox import Message, queue
from gbar.storage.accounts import accounts
from gbar.storage.chain import SERVICE_CHAIN, Chain
from gbar.trials.access.authentication import as_caller, keys_of
from gbar.trials.access.roles import Role


def notify(
    chain: Chain,
    at: str,
    roles: Collection[Role],
    message: Message,
    *,
    site: str | None = None,
    once: str | None = None,
    is_routine: bool = False,
) -> None:
    """Tell those who hold one of `roles` in the chain's trial; admins hold theirs in every trial.

    A role that is tied to a site hears only of that `site`. Nobody is told twice of one `once`.
    """
    name = once and f"{chain.trial_id} {once}"
    queue(chain.connection, at, _holders(chain, at, roles, site), message, name, is_routine)


def alert(chain: Chain, at: str, subject: str, body: str, by: str | None) -> None:
    """Tell the admins and the trial's statisticians of a change in who can see unblinded data.

    `by` is the account that made it, and needs no telling.
    """
    readers = _holders(chain, at, ("admin", "statistician"), None)
    path = "/dashboard/audit"
    if chain.trial_id != SERVICE_CHAIN:
        subject = f"{chain.trial_id}: {subject}"
        path += f"?{urlencode({'trial': chain.trial_id})}"
    body += "\n\nIf you did not expect this, ask why. The audit trail has the record."
    queue(chain.connection, at, readers - {by}, Message(subject, body, path))


def _holders(chain: Chain, at: str, roles: Collection[Role], site: str | None) -> set[str]:
    """Those who have set their accounts up: an invitation may have gone to a mistyped address."""
    holders = {
        key.account
        for chain_id in {chain.trial_id, SERVICE_CHAIN if "admin" in roles else chain.trial_id}
        for key in keys_of(chain.connection, chain_id, at)
        if key.account and key.role in roles and key.status == "active"
        if as_caller(key).covers(site)
    }
    if not holders:
        return set()
    active = select(accounts.c.id).where(accounts.c.id.in_(holders), accounts.c.status == "active")
    return set(chain.connection.scalars(active))
