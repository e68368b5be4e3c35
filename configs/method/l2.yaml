name: l2
strength: 1.0e-4
