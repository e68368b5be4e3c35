_target_: automodel.models.networks.fully_connected
width: 400
