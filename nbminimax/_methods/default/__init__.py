"""The default method: a primal-dual interior-point method. `stages` shows its course."""
