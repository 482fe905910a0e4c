"""The HTTP API: thin routes over the use cases in `gbar.trials`."""

from gbar.api import administration, analysis, imports, kits, progress, redcap, units

ROUTERS = (
    units.router,
    analysis.router,
    progress.router,
    administration.router,
    kits.router,
    imports.router,
    redcap.router,
)
