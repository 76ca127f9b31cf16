"""Making a user's function into machine code, with its identity and its cache."""
