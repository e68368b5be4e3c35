# For photos. 11 million weights.
name: timm/resnet18.a1_in1k
revision: null
size: null # the model's own, 224 pixels
