"""Python loads this in every process that is started with `IbmServer.env`."""

import confinement

confinement.confine_process()
