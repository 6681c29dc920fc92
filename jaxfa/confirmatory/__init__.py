"""Confirmatory and multi-group models. Their public names are those of `jaxfa` itself."""

from jaxfa.confirmatory import _kinds
from jaxfa.confirmatory._comparison import (
    Invariance,
    check_order,
    check_several_groups,
    invariance_of,
    tied_by_labels,
)
from jaxfa.confirmatory._comparison import invariance_continuous as invariance
from jaxfa.confirmatory._comparison import lr_test_continuous as lr_test
from jaxfa.confirmatory._crossing import with_cross_loadings
from jaxfa.confirmatory._derivatives import RowsAt, moves_of
from jaxfa.confirmatory._doubts import doubts_about, variance_doubts
from jaxfa.confirmatory._errors import (
    ConfirmatoryErrors,
    design_lines,
    family_params,
    index_lines,
    keys_for,
    keys_of,
    rows_of,
    sections_of,
)
from jaxfa.confirmatory._fitting import (
    ModelOptions,
    cfa_covariance,
    elliptical,
    fitted,
    names_in,
    read_data,
    specified,
)
from jaxfa.confirmatory._fitting import cfa_continuous as cfa
from jaxfa.confirmatory._frame import Frame, Matrices, frame_for, matrices_of, units_of
from jaxfa.confirmatory._modification import modification_table
from jaxfa.confirmatory._observations import (
    Observations,
    as_frame,
    columns_of,
    read_observations,
    selected,
)
from jaxfa.confirmatory._packing import Packer
from jaxfa.confirmatory._path_fit import PathFit, outcome
from jaxfa.confirmatory._pattern import cfa_pattern
from jaxfa.confirmatory._pinning import Pinning, pinned
from jaxfa.confirmatory._result import ConfirmatoryFit
from jaxfa.confirmatory._rows import NewRows, group_codes, read_rows
from jaxfa.confirmatory._specification import Choices, Model, Specification, read_model, specify
from jaxfa.confirmatory._starts import Beginner, guess_for
from jaxfa.confirmatory._state import Solved, State
from jaxfa.confirmatory._syntax import SCALE, THRESHOLD
from jaxfa.confirmatory._tables import (
    by_group,
    factor_scales,
    loading_tables,
    reliability,
    residuals,
    total_scales,
    uniqueness_tables,
)
