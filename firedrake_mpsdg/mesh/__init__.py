"""The mesh as plain arrays: cells, their frames, neighbours and shapes."""
