"""The fitted model for tables: networks, a kernel model and trees, held as plain arrays and averaged."""
