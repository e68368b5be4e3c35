_target_: automodel.data.images.load_images
path: null
test_path: null
test_share: 0.2
size: 32
train_size: null
val_size: null
label_noise: 0.0
