# @package _global_
defaults:
  - override /data: table
  - override /model: heads
  - override /encoder: minilm

imputation:
  folds: 5
