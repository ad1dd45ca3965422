"""One module for each kind of restriction, with the block that is its closed form."""
