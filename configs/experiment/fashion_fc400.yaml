# @package _global_
defaults:
  - override /data: fashion
  - override /model: fc400
