name: early_stopping
val_share: 0.16667 # 10,000 rows of MNIST; data.val_size takes precedence
patience: 10
