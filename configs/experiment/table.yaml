# @package _global_
defaults:
  - override /data: table
  - override /model: ensemble

# Imputers that see more of the rows predict better.
imputation:
  folds: ${if_fast:${recipe.name},5,2}
