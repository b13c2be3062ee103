"""The Python API: the commands' jobs, from objects in memory to arrays and DataFrames."""

from gridhorizon.api.estimation import estimate as estimate
from gridhorizon.api.results import Estimates as Estimates
