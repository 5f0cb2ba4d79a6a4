"""From user input to one validated sample. Only this package knows about data frames."""
