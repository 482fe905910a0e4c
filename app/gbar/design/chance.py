"""A trial's chance, derived from its secret so that no retry or rollback can roll it again."""

import hashlib
import hmac
import secrets

# No 0, 1, I, L, O or U, which get misread. A leading letter keeps a code text in Excel.
_CODE_ALPHABET = "23456789ABCDEFGHJKMNPQRSTVWXYZ"


def new_secret(seed: int | None) -> bytes:
    if seed is None:
        return secrets.token_bytes(32)
    return hashlib.sha256(f"gbar rehearsal {seed}".encode()).digest()


def derive(secret: bytes, purpose: str) -> bytes:
    return hmac.digest(secret, purpose.encode(), "sha256")


def draw(secret: bytes, sequence: int, stage: int) -> float:
    """Uniform on [0, 1). The unit gets the second arm if this is below its probability."""
    return (int.from_bytes(derive(secret, f"draw {sequence} {stage}")[:8]) >> 11) / 2**53


def blinded_code(secret: bytes, sequence: int, stage: int, purpose: str = "code") -> str:
    """A label for one assignment that says nothing of its arm."""
    number = int.from_bytes(derive(secret, f"{purpose} {sequence} {stage}"))
    base = len(_CODE_ALPHABET)
    letters = "".join(_CODE_ALPHABET[number // base**place % base] for place in range(12))
    return f"K{letters[:4]}-{letters[4:8]}-{letters[8:]}"
