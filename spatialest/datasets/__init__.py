"""Generated data (``make_*``) and public data sets (``fetch_*``)."""

from spatialest.datasets._fetch import (
    fetch_airs,
    fetch_ghrsst,
    fetch_heaton,
    fetch_jason3,
    fetch_mediterranean,
)
from spatialest.datasets._make import make_cloudy_sst, make_field, make_swaths
from spatialest.datasets._series import (
    fetch_alboran,
    fetch_iberia,
    fetch_narccap,
    fetch_noaa_daily,
    fetch_peru,
    fetch_tasmania,
    make_climate,
)

__all__ = [
    "fetch_airs",
    "fetch_alboran",
    "fetch_ghrsst",
    "fetch_heaton",
    "fetch_iberia",
    "fetch_jason3",
    "fetch_mediterranean",
    "fetch_narccap",
    "fetch_noaa_daily",
    "fetch_peru",
    "fetch_tasmania",
    "make_climate",
    "make_cloudy_sst",
    "make_field",
    "make_swaths",
]
