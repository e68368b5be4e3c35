name: dropout
rate: 0.2
