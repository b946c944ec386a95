"""Keeps the import path under which `quiet_dask` was released. It now lives in `qstream.cluster.options`."""

from qstream.cluster.options import quiet_dask

__all__ = ["quiet_dask"]
