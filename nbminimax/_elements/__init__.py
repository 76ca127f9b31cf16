"""Element sets: how the f_k and their derivatives are evaluated."""
