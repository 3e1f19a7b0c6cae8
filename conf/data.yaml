# The defaults of `feederbench data`. Its schema is data.py.
action: list
names: []
