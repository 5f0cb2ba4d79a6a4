"""From user input to one validated sample. Only this package knows about data frames."""

from skicp._validation.frames import (
    check_indexes_agree,
    count_columns,
    read_table,
    take_columns,
    to_frame,
)
from skicp._validation.sample import read_sample
from skicp._validation.schema import Schema, as_labels, positions_of, read_training_data
from skicp._validation.variables import read_labels, read_new_targets

__all__ = [
    "Schema",
    "as_labels",
    "check_indexes_agree",
    "count_columns",
    "positions_of",
    "read_labels",
    "read_new_targets",
    "read_sample",
    "read_table",
    "read_training_data",
    "take_columns",
    "to_frame",
]
