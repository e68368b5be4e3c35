_target_: automodel.models.networks.convolutional
channels: 32
width: 200
