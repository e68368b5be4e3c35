# @package _global_
defaults:
  - override /data: table
  - override /model: ensemble

# Imputers that see more of the rows predict better. The ratio is for model=mlp.
imputation:
  folds: ${if_fast:${recipe.name},5,2}
  ratios: ${if_fast:${recipe.name},[2.0],[0.5,0.8,1.0,1.2]}
