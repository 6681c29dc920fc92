"""What every result shares: the parameter table, the summary and the saved format."""

from jaxfa._results.archive import KINDS, PathLike, Saved, declare, fields_of, read
from jaxfa._results.kinds import declare_all, declare_saved
from jaxfa._results.labels import decode_index
from jaxfa._results.markup import Grid, as_html, as_latex, as_markdown, as_text, notebook_html
from jaxfa._results.result import Result, doubts_about_maximum
from jaxfa._results.summary import Cell, Report, Summary, criteria, likelihood_lines
from jaxfa._results.table import Parameters, ParameterTable, cells, wald_table
