"""How programs are compiled and kept. Nothing here knows of factor analysis."""

from jaxfa._numerics.devices import (
    accelerator_bytes,
    block_cells,
    block_rows,
    is_out_of_memory,
    platform,
    with_float64,
)
from jaxfa._numerics.host import full_precision, on_host, one_blas_thread, workers
from jaxfa._numerics.linalg import (
    eigh,
    identity_like,
    inverse_cholesky,
    minus_product,
    safe_sqrt,
    solve_positive,
    transpose,
)
from jaxfa._numerics.machine import memory_bytes
from jaxfa._numerics.notice import follows_progress, is_watched, notices, on_a_line
from jaxfa._numerics.padding import padded, padded_columns, padded_rows, rounded_up
from jaxfa._numerics.programs import program
from jaxfa._numerics.pytrees import (
    AnyArray,
    choose,
    pytree,
    repeat_while,
    stacked,
    static,
    take,
    unstacked,
)
from jaxfa._numerics.store import save
from jaxfa._numerics.table import compiled
