"""The kinds of outcome. Other code asks a kind what it needs, and never which kind it is."""

from typing import Literal

from gbar.protocol.kinds.binary import Binary
from gbar.protocol.kinds.continuous import Continuous
from gbar.protocol.kinds.kind import Kind

__all__ = ["KINDS", "Kind", "KindName"]

KindName = Literal["continuous", "binary"]
KINDS: dict[str, Kind] = {kind.name: kind for kind in (Continuous(), Binary())}
