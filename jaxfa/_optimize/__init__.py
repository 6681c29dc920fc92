"""The climb from one start to a maximum, for any objective. All of it is pure JAX."""

from jaxfa._optimize.bfgs import Ascent, ascent_numbers, begin_ascent, climb, quasi_newton
from jaxfa._optimize.em import Step, repeat_step
from jaxfa._optimize.implicit import at_maximum, newton_solve
from jaxfa._optimize.objective import GIVEN, Chart, Coordinates, Objective, Point
from jaxfa._optimize.progress import (
    SAME_MAXIMUM,
    TRACE_LENGTH,
    Progress,
    merit,
    no_progress,
    rounding,
)
