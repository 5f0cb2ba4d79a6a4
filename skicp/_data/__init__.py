"""From user input to one validated sample. Only this package knows about data frames."""

from skicp._data.folds import N_FOLDS, assign_folds, cross_fit
from skicp._data.frames import count_columns, read_table, take_columns, to_frame
from skicp._data.intervention import candidate_positions, intervene, read_sets
from skicp._data.ranks import centered_ranks
from skicp._data.reading import read_sample
from skicp._data.sample import (
    Array,
    Column,
    Columns,
    Label,
    Sample,
    encode,
    is_constant,
    standardize,
)
from skicp._data.schema import Schema, as_labels, positions_of, read_training_data
from skicp._data.variables import read_labels, read_new_targets

__all__ = [
    "N_FOLDS",
    "Array",
    "Column",
    "Columns",
    "Label",
    "Sample",
    "Schema",
    "as_labels",
    "assign_folds",
    "candidate_positions",
    "centered_ranks",
    "count_columns",
    "cross_fit",
    "encode",
    "intervene",
    "is_constant",
    "positions_of",
    "read_labels",
    "read_new_targets",
    "read_sample",
    "read_sets",
    "read_table",
    "read_training_data",
    "standardize",
    "take_columns",
    "to_frame",
]
