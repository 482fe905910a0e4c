"""Routes for the pharmacy's kits. `POST /import/kits` lists them."""

from typing import Annotated

from gbar.api.routing import KitHandler, Pharmacy, TheService, example, new_router
from gbar.trials.kits import giving, supply
from gbar.trials.kits.giving import ReplacedKit, Replacement
from gbar.trials.kits.supply import Inventory, KitAssignment, KitReceipt, KitWithdrawal

router = new_router("Kits")


@router.get("/kits")
def list_kits(service: TheService, caller: Pharmacy) -> Inventory:
    """Each site's stock by arm, and every kit. Each call is audited."""
    return supply.inventory(service, caller)


@router.post("/kits/assign")
def assign_kits(
    service: TheService,
    caller: Pharmacy,
    body: Annotated[KitAssignment, example(delivery={"kits": ["1041", "1042"], "site": "leeds"})],
) -> KitReceipt:
    """Say that these kits are now at a site. Needs a key that is tied to no site."""
    with service.write(caller) as change:
        return supply.assign_kits(change, body)


@router.post("/kits/withdraw")
def withdraw_kits(
    service: TheService,
    caller: Pharmacy,
    body: Annotated[KitWithdrawal, example(warm={"kits": ["1041"], "reason": "fridge failed"})],
) -> KitReceipt:
    """Take kits that nobody has been given out of use, or put them back."""
    with service.write(caller) as change:
        return supply.withdraw_kits(change, body)


@router.post("/kits/replace")
def replace_kit(
    service: TheService,
    caller: KitHandler,
    body: Annotated[
        Replacement, example(broken={"unit_id": "007", "kit": "1042", "reason": "vial broken"})
    ],
) -> ReplacedKit:
    """Give a unit another kit of the same arm, in place of a damaged one. A repeat is safe."""
    with service.write(caller) as change:
        return giving.replace_kit(change, body)
