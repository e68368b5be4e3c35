_target_: automodel.models.networks.linear
