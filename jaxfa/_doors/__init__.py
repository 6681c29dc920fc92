"""The functions that take continuous or ordinal columns, and hand each call to its package."""

from jaxfa._doors.confirming import cfa, invariance, lr_test
from jaxfa._doors.counting import count_factors, parallel_analysis, velicer_map
from jaxfa._doors.fitting import fit, select
