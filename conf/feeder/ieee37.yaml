name: ieee37
