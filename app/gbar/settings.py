"""Settings, from environment variables that start with GBAR_."""

import re
from collections.abc import Callable
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from platformdirs import user_data_path
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from gbar.errors import InvalidInput

SHORTEST_SECRET_KEY = 16
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def _sendable(key: SecretStr) -> SecretStr:
    """A key read from a file often ends in a newline."""
    text = key.get_secret_value().strip()
    if not (text.isascii() and text.isprintable()):
        raise ValueError("must be printable ASCII, to fit in a header")
    return SecretStr(text)


def _long_enough(key: SecretStr) -> SecretStr:
    if len(text := key.get_secret_value().strip()) < SHORTEST_SECRET_KEY:
        raise ValueError(
            f"must have at least {SHORTEST_SECRET_KEY} characters. `openssl rand -hex 32` makes one"
        )
    return SecretStr(text)


def _root_path(text: str) -> str:
    """With a slash before it and none after, however it was typed."""
    path = f"/{text.strip().strip('/')}".removesuffix("/")
    if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", path, re.ASCII):
        raise ValueError("must be a path such as /gbar, of letters, digits, '.', '_', '~' and '-'")
    if path == "/dashboard":  # /dashboard/units could then be the page or the route
        raise ValueError("cannot be /dashboard, which gbar's own pages use")
    return path


def email_address(text: str) -> str:
    """In lower case, which is how accounts are told apart."""
    text, word = text.strip(), r"[\w!#$%&'*+/=^`{|}~-]+"
    pattern = rf"{word}(\.{word})*@[a-z0-9-]+(\.[a-z0-9-]+)*"
    if len(text) > 254 or not re.fullmatch(pattern, text, re.ASCII | re.IGNORECASE):
        raise ValueError("must be one e-mail address such as ann@example.org, with no accents")
    return text.lower()


def _web_address(text: str) -> str:
    if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w.~-]*)*", text.strip(), re.ASCII):
        raise ValueError("must be an address such as https://trials.example.org")
    return text.strip().rstrip("/")


def is_guarded(url: str) -> bool:
    """Whether what is sent there is safe from being read on the way."""
    parts = urlsplit(url)
    return parts.scheme == "https" or parts.hostname in _LOOPBACK


def _claims(text: str) -> str:
    if set(text.replace(",", " ").split()) - {"email_verified", "auth_time"}:
        raise ValueError("must be email_verified, auth_time, or both with a comma")
    return text


def _if_set(check: Callable[[str], str]) -> AfterValidator:
    return AfterValidator(lambda text: text and check(text))


Key = Annotated[SecretStr, AfterValidator(_sendable)] | None
LogLevel = Literal["debug", "info", "warning", "error"]


def _default_database() -> str:
    return f"sqlite:///{user_data_path('gbar', appauthor=False) / 'gbar.db'}"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="GBAR_", env_ignore_empty=True)

    database_url: str = Field(default_factory=_default_database, repr=False)
    admin_key: Key = None
    metrics_key: Key = None
    secret_key: Annotated[SecretStr, AfterValidator(_long_enough)] | None = None
    previous_secret_key: Annotated[SecretStr, AfterValidator(_long_enough)] | None = None
    rate_limit: int = Field(120_000, ge=0, le=10**9, description="Requests a minute, for each key")
    failed_key_limit: int = Field(
        600, ge=0, le=10**9, description="401s a minute, for each address"
    )
    trusted_proxies: str = Field("127.0.0.1,::1", description="Whose X-Forwarded-* headers count")
    root_path: Annotated[str, AfterValidator(_root_path)] = ""
    shutdown_seconds: int = Field(25, ge=0, description="For requests in flight to finish")
    log_level: Annotated[LogLevel, BeforeValidator(str.lower)] = "info"
    public_url: Annotated[str, _if_set(_web_address)] = ""
    smtp_host: Annotated[str, AfterValidator(str.strip)] = ""
    smtp_port: int = Field(587, ge=1, le=65535)
    smtp_security: Literal["starttls", "tls", "none"] = "starttls"
    smtp_user: str = ""
    smtp_password: Key = None
    smtp_from: Annotated[str, _if_set(email_address)] = ""
    oidc_issuer: Annotated[str, _if_set(_web_address)] = ""
    oidc_client_id: str = ""
    oidc_client_secret: Key = None
    oidc_assume: Annotated[str, AfterValidator(_claims)] = ""

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        for name, needs in (
            ("smtp_host", ("smtp_from", "public_url")),
            ("smtp_user", ("smtp_password",)),
            ("smtp_password", ("smtp_user",)),
            ("oidc_issuer", ("oidc_client_id", "public_url")),
        ):
            for needed in needs:
                if getattr(self, name) and not getattr(self, needed):
                    raise ValueError(f"GBAR_{needed.upper()}: is needed with GBAR_{name.upper()}")
        if not self.public_url.endswith(self.root_path) and self.public_url:
            raise ValueError("GBAR_PUBLIC_URL: must end with GBAR_ROOT_PATH")
        if self.oidc_issuer and not is_guarded(self.oidc_issuer):
            raise ValueError("GBAR_OIDC_ISSUER: must start with https://")
        if self.smtp_user and self.smtp_security == "none" and self.smtp_host not in _LOOPBACK:
            raise ValueError("GBAR_SMTP_SECURITY: 'none' would send the password in the clear")
        return self


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        problems = (
            "".join(f"GBAR_{str(name).upper()}: " for name in e["loc"][:1])
            + e["msg"].removeprefix("Value error, ")
            for e in error.errors()
        )
        raise InvalidInput(". ".join(problems)) from None
