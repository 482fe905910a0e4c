"""Settings, from environment variables that start with GBAR_."""

import re
from typing import Annotated, Literal

from platformdirs import user_data_path
from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from gbar.errors import InvalidInput


def _sendable(key: SecretStr) -> SecretStr:
    """A key read from a file often ends in a newline."""
    text = key.get_secret_value().strip()
    if not (text.isascii() and text.isprintable()):
        raise ValueError("must be printable ASCII, to fit in an HTTP header")
    return SecretStr(text)


def _root_path(text: str) -> str:
    """With a slash before it and none after, however it was typed."""
    path = f"/{text.strip().strip('/')}".removesuffix("/")
    if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", path, re.ASCII):
        raise ValueError("must be a path such as /gbar, of letters, digits, '.', '_', '~' and '-'")
    if path == "/dashboard":  # /dashboard/units could then be the page or the route
        raise ValueError("cannot be /dashboard, which gbar's own pages use")
    return path


Key = Annotated[SecretStr, AfterValidator(_sendable)] | None
LogLevel = Literal["debug", "info", "warning", "error"]


def _default_database() -> str:
    return f"sqlite:///{user_data_path('gbar', appauthor=False) / 'gbar.db'}"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="GBAR_", env_ignore_empty=True)

    database_url: str = Field(default_factory=_default_database, repr=False)
    admin_key: Key = None
    metrics_key: Key = None
    rate_limit: int = Field(120_000, ge=0, le=10**9, description="Requests a minute, for each key")
    failed_key_limit: int = Field(
        600, ge=0, le=10**9, description="401s a minute, for each address"
    )
    trusted_proxies: str = Field("127.0.0.1,::1", description="Whose X-Forwarded-* headers count")
    root_path: Annotated[str, AfterValidator(_root_path)] = ""
    shutdown_seconds: int = Field(25, ge=0, description="For requests in flight to finish")
    log_level: Annotated[LogLevel, BeforeValidator(str.lower)] = "info"


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        problems = (
            f"GBAR_{str(e['loc'][0]).upper()}: {e['msg'].removeprefix('Value error, ')}"
            for e in error.errors()
        )
        raise InvalidInput(". ".join(problems)) from None
