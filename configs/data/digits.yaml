_target_: automodel.data.builtin.digits
train_size: null
val_size: null
label_noise: 0.0
