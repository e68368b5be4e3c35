# @package _global_
model:
  _target_: automodel.models.pretrained.backbone
  name: resnet18.a1_in1k # any of timm's
  pretrained: true

data:
  size: 96

recipe:
  batch_size: 32
  epochs: 12
  lr: 0.01
  momentum: 0.9

imputation:
  imputer:
    lr: 0.01
