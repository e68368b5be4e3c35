# @package _global_
defaults:
  - override /data: images
  - override /model: heads
  - override /encoder: dinov2-small

data:
  size: null # the encoder's

imputation:
  folds: 5
