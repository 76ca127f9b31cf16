"""The methods of Lukšan, Matonoha and Vlček, and those that their tables compare them with."""
