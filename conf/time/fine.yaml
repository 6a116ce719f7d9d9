dt: 0.1
total: 10.0
