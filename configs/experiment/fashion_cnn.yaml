# @package _global_
defaults:
  - override /data: fashion
  - override /model: cnn

recipe:
  epochs: ${if_fast:${recipe.name},10,50}
