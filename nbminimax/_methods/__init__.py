"""The methods, a short file each, over a shared Newton system (`system`) and shared steps (`run`).

Notation: f are the elements and J their Jacobian; u the pieces' multipliers, s their slacks, v their weights in
the matrix; y = Σ slope u by element; G = Σ y ∇²f; w and H the derivatives of h; d the step in x.
"""
