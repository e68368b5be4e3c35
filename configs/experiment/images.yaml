# @package _global_
defaults:
  - override /data: images
  - override /model: cnn
