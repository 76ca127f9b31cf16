"""The methods: the `default` one and the `published` ones, over the state and the steps that they share (`run`).

The notation is that of docs/mathematics.md.
"""
