"""The steps from a file that another tool wrote to a table of elements: layout, then columns."""
