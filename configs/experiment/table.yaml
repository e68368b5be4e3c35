# @package _global_
defaults:
  - override /data: table
  - override /model: mlp

# Intervals are only as narrow as the imputers are good, so these see more of the rows.
imputation:
  folds: ${if_fast:${recipe.name},5,2}
  ratios: ${if_fast:${recipe.name},[2.0],[0.5,0.8,1.0,1.2]}
