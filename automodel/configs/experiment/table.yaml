# @package _global_
defaults:
  - override /data: table
  - override /model: mlp

# Intervals are only as narrow as the imputers are good, so these see more of the rows.
imputation:
  folds: 5
  ratios: [2.0]
