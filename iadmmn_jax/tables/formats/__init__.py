"""From a file's bytes to cells, arrays or a data frame."""
