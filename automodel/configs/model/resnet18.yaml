# @package _global_
model:
  _target_: automodel.models.pretrained.backbone
  name: resnet18.a1_in1k # any of timm's
  pretrained: true

data:
  size: 64

# Small batches, so that a few hundred images still give the imputers enough steps.
recipe:
  batch_size: 16
  epochs: 15
  lr: 0.03
  momentum: 0.9
