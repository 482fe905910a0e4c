"""Signing in at the institution's OpenID Connect provider: the code flow, with PKCE.

The browser keeps one random `seed` meanwhile. The state, the nonce and the verifier all follow
from it, so any replica can finish what another began.
"""

import hmac
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any
from urllib.parse import quote

import httpx
from authlib.common.errors import AuthlibBaseError
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from authlib.oidc.core import CodeIDToken
from joserfc import jwt
from joserfc.errors import JoseError
from joserfc.jwk import KeySet
from joserfc.jws import JWSRegistry

from gbar.accounts.signing_in import Vouched
from gbar.errors import Unauthenticated
from gbar.settings import Settings, is_guarded

RETURN_PATH = "/dashboard/provider/return"
TIMEOUT_SECONDS = 10
FRESH_SECONDS = 120  # and how far the provider's clock may be from ours
_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)]


def departure(settings: Settings, seed: str, afresh: bool) -> str:
    """Where to send the browser. `afresh` asks for credentials even if it is signed in there."""
    with _refusals():
        return prepare_grant_uri(
            _metadata(settings)["authorization_endpoint"],
            settings.oidc_client_id,
            "code",
            redirect_uri=settings.public_url + RETURN_PATH,
            scope="openid email",
            state=_derived(seed, "state"),
            nonce=_derived(seed, "nonce"),
            code_challenge=create_s256_code_challenge(_derived(seed, "verifier")),
            code_challenge_method="S256",
            **({"prompt": "login", "max_age": "0"} if afresh else {}),
        )


def arrival(settings: Settings, seed: str, query: Mapping[str, str], afresh: bool) -> Vouched:
    state = query.get("state", "").encode()
    if not (seed and hmac.compare_digest(state, _derived(seed, "state").encode())):
        raise Unauthenticated("This sign-in was not begun in this browser. Start again.")
    if "code" not in query:
        raise Unauthenticated("The provider did not sign you in.")
    with _refusals():
        metadata = _metadata(settings)
        tokens = _exchange(settings, metadata, query["code"], _derived(seed, "verifier"))
        claims = _claims(settings, metadata, tokens, _derived(seed, "nonce"))
        if afresh:
            _require_fresh(settings, claims)
        email = _verified_email(settings, metadata, tokens, claims)
        return Vouched(claims["iss"], str(claims["sub"]), email)


def _derived(seed: str, use: str) -> str:
    return hmac.digest(seed.encode(errors="replace"), use.encode(), "sha256").hex()


def _call(method: str, url: str, **options: Any) -> Any:
    if not is_guarded(url):
        raise Unauthenticated("The provider names an address without https, which gbar refuses.")
    return httpx.request(method, url, timeout=TIMEOUT_SECONDS, **options).raise_for_status().json()


def _metadata(settings: Settings) -> Any:
    return _discover(settings.oidc_issuer, int(time.time() // 3600))


@lru_cache(maxsize=4)
def _discover(issuer: str, _hour: int) -> Any:
    metadata = _call("GET", f"{issuer}/.well-known/openid-configuration")
    if metadata["issuer"].rstrip("/") != issuer:
        raise Unauthenticated("The provider calls itself by another name than GBAR_OIDC_ISSUER.")
    return metadata


def _exchange(settings: Settings, metadata: Any, code: str, verifier: str) -> Any:
    form = {"grant_type": "authorization_code", "code": code, "code_verifier": verifier}
    form["redirect_uri"] = settings.public_url + RETURN_PATH
    client, auth = settings.oidc_client_id, None
    secret = settings.oidc_client_secret and settings.oidc_client_secret.get_secret_value()
    basic = "client_secret_basic"
    if secret and basic in metadata.get("token_endpoint_auth_methods_supported", [basic]):
        auth = (quote(client, safe=""), quote(secret, safe=""))
    else:
        form |= {"client_id": client} | ({"client_secret": secret} if secret else {})
    return _call("POST", metadata["token_endpoint"], data=form, auth=auth)


def _claims(settings: Settings, metadata: Any, tokens: Any, nonce: str) -> Any:
    keys = KeySet.import_key_set(_call("GET", metadata["jwks_uri"]))
    registry = JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
    token = jwt.decode(tokens["id_token"], keys, registry=registry)
    client = settings.oidc_client_id
    expected = {
        "iss": {"essential": True, "values": [metadata["issuer"]]},
        "aud": {"essential": True, "values": [client]},
        "sub": {"essential": True},
    }
    given = {"nonce": nonce, "client_id": client, "access_token": tokens.get("access_token")}
    claims = CodeIDToken(token.claims, token.header, expected, given)
    claims.validate(leeway=FRESH_SECONDS)
    return claims


def _require_fresh(settings: Settings, claims: Any) -> None:
    """Anyone at the browser can take `prompt=login` out of the address, so the token decides."""
    if "auth_time" not in claims:
        if "auth_time" not in settings.oidc_assume:
            raise Unauthenticated(
                "The provider did not say when you signed in, so nothing is confirmed. "
                "Tell whoever runs gbar: see GBAR_OIDC_ASSUME."
            )
    elif claims["auth_time"] < time.time() - FRESH_SECONDS:
        raise Unauthenticated("The provider did not ask you again, so nothing is confirmed.")


def _verified_email(settings: Settings, metadata: Any, tokens: Any, claims: Any) -> str | None:
    told = claims
    if "email" not in claims and "userinfo_endpoint" in metadata:
        bearer = {"Authorization": f"Bearer {tokens['access_token']}"}
        told = _call("GET", metadata["userinfo_endpoint"], headers=bearer)
    email = told.get("email")
    verified = told.get("email_verified", "email_verified" in settings.oidc_assume)
    # ASCII first, since the Kelvin sign's lower case is a plain k.
    is_sound = told["sub"] == claims["sub"] and isinstance(email, str) and email.isascii()
    return email.lower() if is_sound and verified in (True, "true") else None


@contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except httpx.HTTPStatusError as error:
        raise Unauthenticated(
            f"The provider answered {error.response.status_code}. Start again. If it goes on, "
            "whoever runs gbar should check the GBAR_OIDC_ settings."
        ) from None
    except httpx.HTTPError:
        raise Unauthenticated("The provider cannot be reached. Try again shortly.") from None
    except (AuthlibBaseError, JoseError, AttributeError, KeyError, TypeError, ValueError) as error:
        kind = type(error).__name__
        raise Unauthenticated(f"The provider's answer is not valid ({kind}).") from None
