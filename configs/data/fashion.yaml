defaults:
  - mnist
  - _self_

name: fashion
