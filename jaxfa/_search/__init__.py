"""The host's side of a search for the maximum: starts, lanes, rounds and progress."""

from jaxfa._search.lanes import Layout
from jaxfa._search.options import (
    LEAST_FLOOR,
    FitOptions,
    Options,
    check_method_is_no_estimator,
    read_devices,
    read_estimator,
    read_families,
    read_fixed,
    read_options,
)
from jaxfa._search.progress import progress_bar
from jaxfa._search.rounds import WORK_PER_CALL
from jaxfa._search.starts import FEWEST_STARTS, Maximum, Start, Starts, maximize
