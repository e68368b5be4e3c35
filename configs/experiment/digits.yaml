# @package _global_
defaults:
  - override /data: digits
  - override /model: fc400
