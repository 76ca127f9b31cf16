"""The kinds of element set. `compiling` makes their machine code, and `derivatives` differentiates them."""
