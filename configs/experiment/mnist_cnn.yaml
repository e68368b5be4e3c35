# @package _global_
defaults:
  - override /data: mnist
  - override /model: cnn

recipe:
  epochs: ${if_fast:${recipe.name},10,50}
