"""From a user's table to checked arrays."""

from jaxfa._data.batch import Batch
from jaxfa._data.checks import (
    check_columns,
    check_complete,
    check_count,
    check_design_memory,
    check_n_factors,
    check_rank,
    feasible_counts,
    max_factors,
    min_rows,
)
from jaxfa._data.coding import Coding
from jaxfa._data.containers import as_container
from jaxfa._data.conversion import DATE_TYPES, as_ordered, is_polars
from jaxfa._data.covariates import Covariates, read_covariates
from jaxfa._data.dataset import (
    Dataset,
    by_pattern,
    chunks,
    covariance_rows,
    distinct_rows,
    gram_root,
    runs,
)
from jaxfa._data.dependence import OFFSET_ROUNDING
from jaxfa._data.designs import INTERCEPT, Formula, formula_design
from jaxfa._data.formulas import (
    check_finite,
    columns_read,
    evaluate,
    parse_formula,
    read_design,
    read_frame,
    read_response,
    read_variables,
    with_order,
)
from jaxfa._data.lifetimes import check_same_rows, read_groups, read_times
from jaxfa._data.linkage import doubts_about_gaps, doubts_about_pairs, seen_together
from jaxfa._data.many import read_batch
from jaxfa._data.matrix import (
    MATRIX_ROUNDING,
    correlations_of,
    pairwise_correlations,
    read_covariance,
    standardised,
    warn_of_matrix,
)
from jaxfa._data.misreading import layout_advice, meant_as_numbers
from jaxfa._data.new_rows import warn_of_other_units
from jaxfa._data.ratings import closed_on_ties, with_ordinal_advice
from jaxfa._data.reading import (
    check_whole_weights,
    checked_weights,
    read_new_sample,
    read_responses,
    read_rows_or_matrix,
    read_sample,
    read_unchecked,
    repeat_rows,
)
from jaxfa._data.sample import Sample, frozen_copy, own_copy
from jaxfa._data.screen import Measures
from jaxfa._data.streams import ChunkReader
from jaxfa._data.survey import SIMPLE, Survey, cluster_codes, read_survey
from jaxfa._data.table import Table, check_unique, read_matching, read_table
