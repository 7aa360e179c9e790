"""The steps from a file to points: records of cells, then the header, the role of each column, and the numbers."""
