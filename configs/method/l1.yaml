name: l1
strength: 1.0e-5
