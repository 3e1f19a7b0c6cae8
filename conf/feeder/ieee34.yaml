name: ieee34
