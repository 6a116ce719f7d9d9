dt: 1.0
total: 10.0
overhead: 0.0   # the dead time of each shot
