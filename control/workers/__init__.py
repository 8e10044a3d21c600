"""Work shared among local processes or the workers of a Dask cluster."""

from .engine import check_place, cores, execute

__all__ = ["check_place", "cores", "execute"]
