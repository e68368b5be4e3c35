# @package _global_
defaults:
  - fast
  - _self_

recipe:
  name: paper
  epochs: 50
  lr: 0.001
  momentum: 0.95
  lr_decay: 0.95
  biases: true
  every: 1
  strength_lr: ${paper_strength_lr:${oc.select:method.per,weight}}
  initial_strength: 1.0e-8
  floor: 0.0
  warmup:
    epochs: 50
    lr: 0.01
    lr_decay: 1.0
    strength_lr: 1.0e-3

imputation:
  rounds: 5
  folds: 2
  ratios: [0.5, 0.8, 1.0, 1.2]
  future: imputed
  future_weight: 0.0
  multiples: null
  inputs: observed
  regularizers:
    dropout: null
  imputer:
    penalty: l1
    per: weight
    epochs: 50
    lr: 0.01
    momentum: 0.95
    lr_decay: 0.98
    rule: adam
    every: 1
    strength_lr: 1.0e-3
    initial_strength: 1.0e-5
    floor: 0.0
    biases: true
