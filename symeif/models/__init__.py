"""`Model`, its restrictions and their blocks, as plain data."""
