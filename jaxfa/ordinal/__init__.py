"""Models of ordinal and binary columns. Their public names are those of `jaxfa` itself."""

from jaxfa.ordinal._comparison import invariance, lr_test
from jaxfa.ordinal._confirmatory import OrdinalConfirmatoryFit
from jaxfa.ordinal._doubts import category_doubts
from jaxfa.ordinal._exploratory import OrdinalFit
from jaxfa.ordinal._fitted import ItemFit
from jaxfa.ordinal._fitting import cfa, fit, read_answered, read_request, refuse, selection_of
from jaxfa.ordinal._items import read_items
from jaxfa.ordinal._listing import OrdinalConfirmatoryErrors
from jaxfa.ordinal._polychoric import Polychoric, polychoric
from jaxfa.ordinal._rotated import OrdinalErrors
from jaxfa.ordinal._screening import count_factors, parallel_analysis, velicer_map
