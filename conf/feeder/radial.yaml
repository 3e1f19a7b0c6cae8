name: radial
buses: 100
