name: ieee8500
