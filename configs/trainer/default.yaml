# Any other argument of lightning.Trainer may be given too, as in trainer.gradient_clip_val=1.
accelerator: auto
devices: 1
precision: 32-true
enable_progress_bar: true
log_every_n_steps: 100
