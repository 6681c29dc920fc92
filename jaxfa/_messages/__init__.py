"""What a user is told: warnings, doubts, and why an argument is refused."""

from jaxfa._messages.arguments import (
    check_keywords,
    keywords_of,
    listing_options,
    number_between,
    one_of,
    optional_flag,
    whole_number,
)
from jaxfa._messages.doubts import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateWarning,
    Doubt,
    FitWarning,
    HeywoodWarning,
    IdentificationWarning,
    InformationWarning,
    counted,
    diverting,
    label_text,
    listed,
    lone_maximum,
    quoted,
    saying_once,
    warn,
    warn_of,
    warn_of_many,
)
from jaxfa._messages.memory import check_memory
from jaxfa._messages.names import NUMBER, WORD, written
