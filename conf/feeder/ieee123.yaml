name: ieee123
