dt: 1.0
total: 10.0
